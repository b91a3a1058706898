"""`export DIR FILE`, for a run or a sweep: the draws to `.nc`, or a row for each run to `.csv`."""

from functools import partial

from torchmmc.checks import typed_path
from torchmmc.errors import InputError, StorageError
from torchmmc.progress import Stage
from torchmmc.runs.netcdf import export
from torchmmc.runs.run import load
from torchmmc.storage.layout import RECORD
from torchmmc.storage.spreadsheet import write_table
from torchmmc.sweeps.sweep import load_sweep


def command(arguments: list[str]) -> None:
    if len(arguments) != 2:
        raise InputError(
            "export needs the folder of a run or a sweep, and a file: export DIR FILE.nc"
        )
    folder, path = map(typed_path, arguments)
    if path.suffix not in (".nc", ".csv"):
        raise InputError(f"the file to export to must end in .nc or .csv, not {path.name}")
    with Stage("exporting"):
        sweep, advice = load_sweep(folder), ""
        drawn = {k: point.folder for k, point in enumerate(sweep._points) if point.values}
        if path.suffix == ".csv":
            write_table(path, sweep.table())
        elif not drawn:
            raise StorageError(
                sweep._points[0].summary.get("error", f"{folder} has no draws to export yet")
            )
        elif (folder / RECORD).exists():
            export({"": partial(load, folder)}, [], path)
            advice = "; open it with arviz.from_netcdf"
        else:
            export(
                {f"runs/{k}": partial(load, own) for k, own in drawn.items()}, sweep.table(), path
            )
            advice = "; open it with xarray.open_datatree"
    print(f"wrote {arguments[1]}{advice}")
