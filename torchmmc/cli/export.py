"""`export DIR FILE.nc`."""

from pathlib import Path

from torchmmc.errors import InputError
from torchmmc.runs.netcdf import export


def command(arguments: list[str]) -> None:
    if len(arguments) != 2:
        raise InputError("export needs a run folder and a file: export DIR FILE.nc")
    export(Path(arguments[0]), Path(arguments[1]))
    print(f"wrote {arguments[1]}; open it with arviz.from_netcdf")
