"""The barrier that one eigenvalue meets between two cuts, against the fluctuation of A."""

from pathlib import Path

import numpy as np
import torch

from torchmmc.actions.dirac10 import Dirac10
from torchmmc.actions.multitrace import Multitrace
from torchmmc.errors import InputError
from torchmmc.machine import CPU
from torchmmc.report.canvas import canvas, common_caption, note, save
from torchmmc.report.histories import draw_eigenvalues
from torchmmc.sweeps.points import Point
from torchmmc.targets import make_target

# A report imports nothing that a folder names, so it can evaluate only these.
_MODELS = {"Dirac10": Dirac10, "Multitrace": Multitrace}
_PATH_STEPS = 100


def barrier(points: list[Point], folder: Path) -> str:
    """Carry the trapped run's lowest eigenvalue to the lowest one of the run that escaped."""
    ranked = sorted(points, key=lambda point: point.value("free_energy")[0])
    free, trapped = ranked[0], ranked[-1]
    if free is trapped or trapped.keys["model"] not in _MODELS:
        raise InputError("the barrier figure needs two runs of dirac10 or of multitrace")
    assert free.history and trapped.history
    couplings = {key: value for key, value in trapped.config["model"].items() if key[0] != "_"}
    target = make_target(_MODELS[trapped.keys["model"]](**couplings), CPU).reduced
    assert target

    path = np.tile(np.sort(trapped.history.eigenvalues[0, -1]), (_PATH_STEPS + 1, 1))
    path[:, 0] = np.linspace(path[0, 0], free.history.eigenvalues[0, -1].min(), len(path))
    energies = target.energy(torch.from_numpy(path)).numpy()
    height = float((energies - energies[0]).max())
    kept = trapped.history.free_energy[:, trapped.history.steps > trapped.history.warmup]
    fluctuation = float(kept.std()) * target.N**2

    figure, (axes,) = canvas(1, 4, common_caption(points))
    for panel, point in zip(axes, (trapped, free), strict=False):
        assert point.history
        draw_eigenvalues(panel, point.history, first=point.history.steps[-1] - _PATH_STEPS)
        panel.set_title(point.keys["sampler"])
    axes[2].plot(path[:, 1:], color="C0", linewidth=0.3)
    axes[2].plot(path[:, 0], color="C3")
    note(axes[2], "eigenvalues", x=np.arange(len(path))[:, None], y=path)
    note(axes[3], "change of A", x=np.arange(len(path)), y=energies - energies[0])
    axes[2].set(
        xlabel="step along the path", ylabel=r"eigenvalues $\lambda$", title="one is carried over"
    )
    for panel in axes[:2]:
        panel.set_ylim(axes[2].get_ylim())
    axes[3].plot(energies - energies[0], color="C3")
    axes[3].axhspan(-fluctuation, fluctuation, color="0.8", label=r"$\pm\,\delta A$")
    axes[3].set(xlabel="step along the path", ylabel="change of $A$")
    axes[3].set_title(rf"$\Delta A = {height:.0f} = {height / fluctuation:.0f}\,\delta A$")
    axes[3].legend()
    save(figure, folder, "barrier")
    return f"barrier {height:.1f}: {height / fluctuation:.1f} times δA = {fluctuation:.2f}"
