"""`export DIR FILE.nc`."""

from torchmmc.checks import typed_path
from torchmmc.errors import InputError
from torchmmc.progress import Stage
from torchmmc.runs.netcdf import export


def command(arguments: list[str]) -> None:
    if len(arguments) != 2:
        raise InputError("export needs a run folder and a file: export DIR FILE.nc")
    with Stage("exporting"):
        export(typed_path(arguments[0]), typed_path(arguments[1]))
    print(f"wrote {arguments[1]}; open it with arviz.from_netcdf")
