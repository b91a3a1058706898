"""`report DIR`."""

from torchmmc.checks import typed_path
from torchmmc.errors import InputError
from torchmmc.report.build import report


def command(arguments: list[str]) -> None:
    if len(arguments) != 1:
        raise InputError("report needs the folder of one run or one sweep: report DIR")
    print(report(typed_path(arguments[0])))
