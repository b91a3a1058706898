"""`report DIR [order_parameter=NAME] [collapse=NAME] [powers.KEY=POWER]`."""

import re

from torchmmc.checks import typed_path
from torchmmc.errors import InputError
from torchmmc.progress import Stage
from torchmmc.report.build import report

_OPTION = re.compile(r"\+?(order_parameter|collapse|powers\.[\w.]+)=(.*)")


def command(arguments: list[str]) -> None:
    options = {found[1]: found[2] for found in map(_OPTION.fullmatch, arguments) if found}
    if len(folders := [each for each in arguments if not _OPTION.fullmatch(each)]) != 1:
        raise InputError(
            "report needs the folder of one run or one sweep: report DIR [order_parameter=NAME] "
            "[collapse=NAME] [powers.KEY=POWER]"
        )
    order, collapsed = options.pop("order_parameter", None), options.pop("collapse", None)
    try:
        powers = {key.removeprefix("powers."): float(value) for key, value in options.items()}
    except ValueError as error:
        raise InputError(f"a power must be a number such as 1.5 ({error})") from None
    with Stage("making the report"):
        text = report(typed_path(folders[0]), order, collapsed, powers)
    print(text)
