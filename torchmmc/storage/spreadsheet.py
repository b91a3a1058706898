"""CSV files that are safe to open in a spreadsheet."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchmmc.storage.files import replacing

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_rows(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(map(_inert, row) for row in rows)
    with replacing(path) as file:
        file.write(text.getvalue().encode(errors="backslashreplace"))


def write_table(path: Path, rows: Sequence[Mapping[str, Any]], header: Iterable[str] = ()) -> None:
    """Write rows that name their columns. The `header` is for a table without any."""
    names = list(dict.fromkeys(name for row in rows for name in row) or header)
    write_rows(path, [names, *([row.get(name) for name in names] for row in rows)])


def _inert(cell: Any) -> Any:
    """Text that begins like a formula gets an apostrophe, which makes it stay text."""
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    return f"'{cell}" if _FORMULA.match(unicodedata.normalize("NFKC", cell)) else cell
