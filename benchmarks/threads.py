"""How much of a machine the default eight chains use, in the search and warm-up and in sampling."""

import logging
from typing import Any

import numpy as np
import torch

import torchmmc
from benchmarks.user_actions import Source, YangMills
from torchmmc.analysis.tables import table


def run(device: torch.device) -> None:
    logging.getLogger("torchmmc").setLevel(logging.ERROR)  # the first runs are short on purpose
    rows, cores = [], torch.get_num_threads()
    for action in (Source(24), YangMills(8, 10), Source(64), torchmmc.Bfss(4)):
        job: dict[str, Any] = {"seed": 1, "progress": False, "device": device}
        torchmmc.sample(action, warmup=20, steps=20, search=False, **job)  # the kernels are loaded
        one, every = (torchmmc.sample(action, threads=count, **job) for count in (1, cores))
        gains = [
            one.summary["seconds"][k] / every.summary["seconds"][k] for k in ("warmup", "sampling")
        ]
        same = np.array_equal(one.samples["action"], every.samples["action"])
        rows.append(
            [f"{type(action).__name__} N={action.N}", *(f"{x:.2f}" for x in gains), str(same)]
        )
    print(table([f"{cores} threads over 1", "before the draws", "sampling", "same draws"], rows))
