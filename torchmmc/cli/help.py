"""`--help`, put together from the config files so that it cannot fall behind them."""

import textwrap
from dataclasses import asdict

import yaml

from torchmmc.cli.config import CONF, options
from torchmmc.settings import RunSettings, SamplerSettings

_USAGE = """\
torchmmc: Monte Carlo simulation of Hermitian matrix models

examples:
  python -m torchmmc model=dirac10 sampler=hmc_c                  a run, saved under outputs/
  python -m torchmmc model.N=50 model.g=-4 run.steps=2000         with other keys
  python -m torchmmc -m model.g=-4,-3.3,-3,-2 sampler=hmc,hmc_c   a sweep
  python -m torchmmc -m +experiment=table1                        one of the paper's experiments
  python -m torchmmc vacua model.g=-3.3,-3.1                      the vacua, without sampling
  python -m torchmmc diagram 'model.g=interval(-3.6,-2.6)'        a phase diagram
  python -m torchmmc model=bfss model.temperature=0.9             matrix quantum mechanics
  python -m torchmmc resume DIR [run.steps=TOTAL]                 go on with a run or a sweep
  python -m torchmmc measure DIR +observables.NAME=my.function    on what run.keep_matrices kept
  python -m torchmmc report DIR [collapse=NAME]                   tables, figures, peaks and limits
  python -m torchmmc export DIR FILE.nc                           a run or a sweep, for ArviZ
  tensorboard --logdir outputs                                    live curves"""


def _keys(values: dict[str, object], indent: int) -> str:
    words = [
        f"{key}={value}".replace(" ", "")
        for key, value in values.items()
        if key not in ("name", "_target_")
    ]
    text = (
        " ".join(words)
        .replace("=None", "=null")
        .replace("=True", "=true")
        .replace("=False", "=false")
    )
    return textwrap.fill(text, 100, initial_indent=" " * indent, subsequent_indent=" " * indent)


def _group(group: str) -> str:
    lines = []
    for name in options(group):
        text = (CONF / group / f"{name}.yaml").read_text(encoding="utf-8")
        comment = next(line for line in text.splitlines() if "@package" not in line)
        lines.append(f"  {name:<19}{comment.removeprefix('# ')}")
        if group == "model":
            lines.append(_keys(yaml.safe_load(text), 23))
    return "\n".join(lines)


def help_text() -> str:
    return "\n\n".join(
        [
            _USAGE,
            f"model= (its keys are set as model.N=50):\n{_group('model')}",
            f"sampler=\n{_group('sampler')}",
            f"init=\n{_group('init')}",
            f"-m +experiment=\n{_group('experiment')}",
            f"sampler. keys (null is chosen for you):\n{_keys(asdict(SamplerSettings()), 2)}",
            f"run. keys:\n{_keys(asdict(RunSettings()), 2)}",
            "Hydra's own flags, such as --cfg job and --config-dir, are listed by --hydra-help.",
        ]
    )
