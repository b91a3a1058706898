"""`report DIR [order_parameter=NAME]`."""

from torchmmc.checks import typed_path
from torchmmc.errors import InputError
from torchmmc.progress import Stage
from torchmmc.report.build import report


def command(arguments: list[str]) -> None:
    chosen = [a.partition("=")[2] for a in arguments if a.startswith("order_parameter=")]
    folders = [a for a in arguments if not a.startswith("order_parameter=")]
    if len(folders) != 1:
        raise InputError(
            "report needs the folder of one run or one sweep: report DIR [order_parameter=NAME]"
        )
    with Stage("making the report"):
        text = report(typed_path(folders[0]), *chosen[-1:])
    print(text)
