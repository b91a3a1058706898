"""The files of series that were measured or derived after a run."""

from pathlib import Path

import numpy as np

from torchmmc.analysis.selection import Added, Selection
from torchmmc.data import Array
from torchmmc.errors import StorageError
from torchmmc.storage import layout
from torchmmc.storage.files import read_arrays, write_arrays, writing

_ARRAYS = ("values", "chain", "draw", "action", "mark", "sources")


def write_added(folder: Path, name: str, added: Added, action: Array) -> None:
    """Store a series. `action` is that of the first chain, and tells later which draws it is of."""
    with writing(folder / layout.ADDED):
        (folder / layout.ADDED).mkdir(exist_ok=True)
    chains, draws = added.selection.chains, added.selection.draws
    arrays = added.values, chains, draws, action[draws], np.array(added.mark)
    named = dict(zip(_ARRAYS, (*arrays, np.array(added.sources, str)), strict=True))
    write_arrays(folder / layout.ADDED / f"{name}.npz", named)


def added_files(folder: Path) -> list[Path]:
    return sorted(
        path for path in (folder / layout.ADDED).glob("*.npz") if path.stem.isidentifier()
    )


def read_added(path: Path, action: Array) -> Added:
    """A series, at those of its draws that the run still has. A resume may have made some anew."""
    values, chains, draws, seen, mark, sources = read_arrays(path, _ARRAYS).values()
    same = (draws < len(action)) & (action[draws.clip(max=len(action) - 1)] == seen)
    if not same.any():
        raise StorageError(f"{path} is of other draws than this run has")
    return Added(values[:, same], Selection(chains, draws[same]), float(mark), sources.tolist())
