"""Commas, spaces and apostrophes that may stand inside a number as well as between two.

Such a file is refused, since 1,234 is one number in two ways, or is two numbers.
"""

import re

from torchmmc.errors import InputError

Lines = list[tuple[int, str]]

_FIX = "write decimals with a point and no comma or other separator of thousands, as in 1234.5"
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+")
_COMMA_LIST = re.compile(r"\d,[+-]?\d+,[+-]?\d|^\s*,")
_RARE_GROUPS = re.compile(r"(?<![\d.,])[1-9]\d{0,2}(['’\u00a0\u2009\u202f]\d{3})+(?!\d)[\d.,]*")


def _style(group: str, point: str) -> re.Pattern[str]:
    """The pattern of a real or complex number. Indian groups have two digits, but for the last."""
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d\d\d?)*{group}\d{{3}}|\d+)"
    size = rf"{whole}(?:{point}\d*)?(?:[eEdD][+-]?\d+)?"
    return re.compile(rf"[+-]?{size}(?:[+-]{size})?(?:\*?I|[ij])?")


# What stands between numbers, their style, and the sign inside them that is in doubt.
_BETWEEN = r"""[\s;|"\[\]{}]+"""
_STYLES = (
    (_BETWEEN, _style(",", r"\."), ","),
    (_BETWEEN, _style(r"\.", ","), ","),
    (r"""\s*[;|\t"]\s*""", _style(" ", ","), " "),
    (r"""\s*[;|\t",]\s*""", _style(" ", r"\."), " "),
)


def refuse_doubtful_separators(lines: Lines, header: str) -> None:
    """Raise if a separator in these numbered lines may stand inside a number."""
    _refuse_decimal_commas(lines)
    for number, line in lines:
        quoted = [cell for cell in re.findall(r'"([^"]*)"', line) if "," in cell]
        cells = [c for c in quoted if any(style.fullmatch(c) for _, style, _ in _STYLES)]
        if found := [m[0] for m in _RARE_GROUPS.finditer(line)] + cells:
            raise InputError(f"line {number} has {found[0]!r}; {_FIX}")
    for between, style, sign in _STYLES:
        words = [(k, word) for k, line in lines for word in re.split(between, line.strip())]
        numeric = [(k, word) for k, word in words if re.match(r"[(+-]*\.?\d|,", word)]
        doubtful = [(k, word) for k, word in numeric if sign in word]
        heads_columns = sign == "," and re.fullmatch(r"[^\s;]*,[^\s;]+", header)
        fits = len(numeric) > 1 and all(style.fullmatch(word) for _, word in numeric)
        if doubtful and fits and not heads_columns:
            raise _one_or_two(*doubtful[0])


def _refuse_decimal_commas(lines: Lines) -> None:
    """Raise at 1,5 or 1,5;2,5, which may have decimal commas. 1,2,3 is a list."""
    if not any(re.search(r"\.|\(.*,", line) or _COMMA_LIST.search(line) for _, line in lines):
        for number, line in lines:
            if comma := _DECIMAL_COMMA.search(line):
                raise _one_or_two(number, comma.group())


def _one_or_two(line: int, word: str) -> InputError:
    return InputError(f"line {line} has {word!r}, which may be one number or two; {_FIX}")
