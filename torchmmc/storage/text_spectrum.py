"""A list of eigenvalues in a text file, as people and their programs write it."""

import codecs
import re
import unicodedata

import numpy as np
from numpy.typing import NDArray

from torchmmc.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Fortran writes 1.0D+00, and drops the letter from 1.0-100; Mathematica writes 1.*^-3.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:(?:[edq]|\*\^)([+-]?\d+)|([+-]\d{3}))?", re.I)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.I)
_LINE_END = re.compile(r"\r\n|\r|\n")
_COMMENT = re.compile(r"#|!|//|^\s*%")
# Not round brackets: (1.5) is a negative number to a spreadsheet, (1.5,0) a complex one to Fortran.
_SEPARATORS = re.compile(r"""[\s,;|"'\[\]{}]+""")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+")
_COMMA_LIST = re.compile(r"\d,[+-]?\d+,[+-]?\d")

Rows = list[tuple[int, list[float]]]  # each with the number of its line


def parse_spectrum(data: bytes, n: int) -> NDArray[np.float64]:
    """The n numbers of one row or one column. Whatever could be read in two ways is refused."""
    text = _decode(data)
    rows = _rows(text)
    lines = [line.strip() for line in _LINE_END.split(text)]
    skipped = [line for line in lines[: rows[0][0] - 1 if rows else None] if line]
    header = f" after the header {skipped[-1][:30]!r}" if skipped else ""
    if not rows:
        raise InputError(f"it holds no row or column of numbers{header}")
    numbers = [number for _, row in rows for number in row]
    if len(rows) > 1 and len(numbers) > len(rows):
        if _is_indexed(rows):
            numbers = [row[1] for _, row in rows]
        elif not re.fullmatch(r"\s*[\[{][^\[\]{}]*[\]}]\s*", text):  # one list, wrapped
            line = next(line for line, row in rows if len(row) > 1)
            raise InputError(
                f"it has several rows, and several numbers on line {line}; "
                "save the eigenvalues as one row or one column, or a matrix as .npy"
            )
    if len(numbers) != n:
        hint = " (a header must not be a bare number)" if len(numbers) == n + 1 else ""
        raise InputError(f"it lists {len(numbers)} numbers{header}, but model.N is {n}{hint}")
    return np.array(numbers)


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data:
        encoding = "utf-16-be" if data[0::2].count(0) > data[1::2].count(0) else "utf-16-le"
    # Any other code page can differ only in the letters of a header.
    text = data.decode(encoding, errors="replace")
    text = "".join(c for c in text if unicodedata.category(c) != "Cf" and c != "\x1a")
    return text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")


def _rows(text: str) -> Rows:
    rows: Rows = []
    for line, content in enumerate(_LINE_END.split(text), start=1):
        content = _COMMENT.split(content)[0]
        words = [word for word in _SEPARATORS.split(content) if word]
        matches = [_NUMBER.fullmatch(word) for word in words]
        wrong = [word for word, match in zip(words, matches, strict=True) if not match]
        if not words or (wrong and not rows and _is_header(words)):
            continue
        if wrong:
            raise InputError(f"line {line} has {wrong[0][:30]!r}, which is not a finite number")
        # 1,2,3 can only be a list, but 1,5 or 1,5;2,5 may have decimal commas.
        comma = "." not in content and _DECIMAL_COMMA.search(content)
        if comma and not _COMMA_LIST.search(content):
            raise InputError(
                f"line {line} has {comma.group()!r}, which may be one number or two; "
                "write decimals with a point, as in 1.0"
            )
        numbers = [float(f"{m[1]}e{m[2] or m[3] or 0}") for m in matches if m]
        rows.append((line, numbers))
    return rows


def _is_header(words: list[str]) -> bool:
    """A line that starts with a word. One that starts like a number is data with a mistake."""
    return not (re.match(r"[(+-]*\.?\d", words[0]) or _NOT_FINITE.fullmatch(words[0]))


def _is_indexed(rows: Rows) -> bool:
    """Two columns, of which the first counts the rows from 0 or from 1."""
    first = [row[0] for _, row in rows]
    counts = (list(range(len(rows))), list(range(1, len(rows) + 1)))
    return all(len(row) == 2 for _, row in rows) and first in counts
