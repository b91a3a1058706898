"""The numbers of a text file, row by row, as people and their programs spell them."""

import json
import re
import unicodedata
from dataclasses import dataclass

from torchmmc.errors import InputError
from torchmmc.storage.text_separators import refuse_doubtful_separators

# Fortran writes 1.0D+00 and drops the letter from 1.0-100; Julia writes 1.0f-3; Mathematica
# writes 1.*^-3, 1/2, and a precision as in 0.5`20.
_PLAIN = r"(?:\d+\.?\d*|\.\d+)(?:`[\d.]*)?(?:(?:[edqfEDQ]|\*\^)[+-]?\d+|[+-]\d{3}(?![\d.ijI*]))?"
_SIZE = rf"{_PLAIN}(?:/[1-9]\d*)?"
_REAL = rf"[+-]?{_SIZE}"
_IMAGINARY = (
    rf"(?:{_SIZE} *\*? *I|{_SIZE}\*?(?:im|[ijJ])|I|\(\d+ ?\*? ?I\)(?=/))(?:/[1-9]\d*)?(?![\w.])"
)
_SUM = rf"(?P<re>{_REAL})(?: *(?P<sign>\+ ?-|[+-]) *(?P<im>{_IMAGINARY}))"
_CELL = re.compile(
    rf"(?:(?:\(|Complex\[) *(?P<left>{_REAL}) *, *(?P<right>{_REAL}) *[)\]]"
    # Not a real number in round brackets: to a spreadsheet, (1.5) is negative.
    rf"|\(?{_SUM}\)?|\(?(?P<alone>[+-]?{_IMAGINARY})\)?|(?P<real>{_REAL}))"
    r"""(?![^\s,;|"'\[\]{}])|(?P<word>[^\s,;|"'\[\]{}]+)"""
)
_NO_VALUE = "nan|inf|infinity|na|n/a|none|null|missing"
_NO_LABEL = re.compile(rf"[(+-]*(\.?\d|({_NO_VALUE})\b|$)", re.I)
_SPREADSHEET_ERROR = re.compile(r"(?<![^\s,;\"])#(N/A|NAME\?|(DIV/0|NULL|NUM|REF|VALUE)!)")
_LINE_END = re.compile(r"\r\n|\r|\n")
_COMMENT = re.compile(
    r"#|!|//|^\s*(%|```)|^\s*\d+(×\d+|-element) .*:\s*$"
)  # the last is Julia's title
_LITERAL = re.compile(
    r"\s*(?:\w+ *=\s*)?(?:[\w.]+\(|(?!Complex\[)\w+)?([\[{].*[\]}])[^\[\]{}]*", re.S
)

Cell = complex | str


@dataclass
class Table:
    """The numbers of a text file.

    `header` is the last line of words before the numbers. Columns of labels are left out.
    """

    rows: list[list[complex]]
    header: str


def decode(data: bytes) -> str:
    """The text, with plain minus signs and without invisible characters."""
    # UTF-8, 16 or 32. Any other code page can differ only in the letters of a header.
    text = data.decode(json.detect_encoding(data), errors="replace")
    if "\0" in text:
        raise InputError("it seems to be raw binary data; save the start alone as .npy or as text")
    unseen = {ord(c): None for c in set(text) if unicodedata.category(c) == "Cf" or c == "\x1a"}
    return text.translate(unseen).replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")


def read_table(text: str) -> Table:
    for number, line in enumerate(_LINE_END.split(text), start=1):
        if (error := _SPREADSHEET_ERROR.search(line)) and not _COMMENT.search(
            line[: error.start()]
        ):
            raise InputError(f"line {number} has {error[0]!r}, which is not a finite number")
    lines = [_COMMENT.split(line)[0] for line in _LINE_END.split(text)]
    numbered = [(k, line) for k, line in enumerate(lines, start=1) if _CELL.search(line)]
    # In brackets, as a program prints an array, a row ends at a bracket or a semicolon.
    for start, (number, line) in enumerate(numbered[:20]):
        rest = "\n".join(lines[number - 1 :]) if re.search(r"[\[{]", line) else ""
        if (literal := _LITERAL.fullmatch(rest)) and "Complex[" not in line[:8]:
            body = re.sub(r"Complex\[([^\]]*)\]", r"(\1)", literal[1].replace("\\\n", ""))
            pieces = re.split(r"[\]};]", body.replace("\n", " "))
            numbered[start:] = [(number, piece) for piece in pieces if _CELL.search(piece)]
            break
        if not _is_header(line, _cells(line)):
            break
    parsed = [(number, line, _cells(line)) for number, line in numbered]
    first = next((k for k, (_, *own) in enumerate(parsed) if not _is_header(*own)), None)  # type: ignore[arg-type]
    if first is None:  # each row may begin with a label
        patterns = [_pattern(cells) for _, _, cells in parsed]
        first = len(parsed)
        while first and patterns[first - 1] == patterns[-1] and not all(patterns[-1]):
            first -= 1
        first = first if first < len(parsed) - 1 else len(parsed)
    data = parsed[first:]
    header = parsed[first - 1][1].strip() if first else ""
    refuse_doubtful_separators([(number, line) for number, line, _ in data], header)
    _refuse_mistakes(data)
    rows = [[cell for cell in cells if not isinstance(cell, str)] for _, _, cells in data]
    return Table(rows, header[:30])


def _refuse_mistakes(data: list[tuple[int, str, list[Cell]]]) -> None:
    labelled = len(data) > 1 and len({_pattern(cells) for _, _, cells in data}) == 1
    for number, _, cells in data:
        for word in cells:
            if isinstance(word, str) and (not labelled or _NO_LABEL.match(word)):
                raise InputError(f"line {number} has {word[:30]!r}, which is not a finite number")
    if data and all(
        re.fullmatch(r"""\s*"?\d+"? *([,;\t] *("")? *)+""", line) for _, line, _ in data
    ):
        raise InputError("it has a column of indices, and all its values are missing")


def _pattern(cells: list[Cell]) -> tuple[bool, ...]:
    return tuple(isinstance(cell, str) for cell in cells)


def _is_header(line: str, cells: list[Cell]) -> bool:
    """Whether a line starts with a word. One that starts like a number is data with a mistake."""
    first = cells[0]
    if isinstance(first, str):
        return not re.match(rf"[(+-]*\.?\d|[+-]?({_NO_VALUE})$", first, re.I)
    return any(_pattern(cells)) and not re.search(r"\d", line)  # as in I,J,RE,IM


def _cells(line: str) -> list[Cell]:
    cells: list[Cell] = []
    for m in _CELL.finditer(line):
        imaginary = m["right"] or m["alone"] or (m["im"] and m["sign"][-1] + m["im"])
        real = m["left"] or m["re"] or m["real"]
        cells.append(m["word"] or complex(_number(real or "0"), _number(imaginary or "0")))
    return cells


def _number(text: str) -> float:
    top, _, bottom = re.sub(r"`[\d.]*|im|[ijIJ ()]|\*(?!\^)", "", text).partition("/")
    top = re.sub(r"[dqfDQ]|\*\^|(?<=[\d.])(?=[+-])", "e", top)
    return float(top if top.strip("+-") else top + "1") / float(bottom or 1)
