"""How often a kept step makes the host wait for the device, on the path that CUDA takes."""

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchmmc
from tests import formulas
from tests.helpers import Formula, without_kernels
from torchmmc import Dirac, Dirac10, FuzzySphere, Multitrace
from torchmmc.runs.simulation import Simulation

WAITS = {"item", "tolist", "cpu", "nonzero", "unique", "equal", "allclose", "masked_select"}
WAITS |= {"new_tensor", "tensor"}  # copies from the host
WAITS |= {"__bool__", "__int__", "__float__", "__index__", "linalg_eigh", "linalg_eigvalsh"}


class Counter(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += function.__name__ in WAITS
        return function(*args, **(kwargs or {}))


def two_wells(matrices):
    """They weigh the same, so draws are labelled by their vacuum."""

    def formula(phi):
        one = torch.eye(2, dtype=phi.dtype)
        wells = [formulas.t(phi - k * one, 2).view(len(phi), -1).sum(1) for k in (-3, 5)]
        return -torch.logaddexp(-wells[0], -wells[1])

    return Formula(2, formula, matrices=matrices)


@pytest.mark.parametrize(
    ("action", "sampler", "most"),
    [
        (Dirac10(6, -2), "hmc_c", 2),
        (Dirac10(6, -2), "hmc", 2),
        (Multitrace(4, -2.6, 1.7), "eigen", 1),
        (FuzzySphere(4, 1, 1), "hmc_c", 2),
        (Formula(4, lambda phi: formulas.t(phi, 6)), "hmc_c", 2),
        (Dirac(3, 2, 0, -1), "hmc_c", 2),
        (two_wells(None), "hmc_c", 2),
        (two_wells(2), "hmc_c", 2),
    ],
)
@pytest.mark.slow
def test_a_kept_step_waits_at_most_twice(action, sampler, most, monkeypatch):
    """An `eigh` counts, since it synchronises. The rare joint flip has one more.

    After a cluster move the eigenvalues are known, so the labels of several matrices have one too.
    """
    without_kernels(monkeypatch)
    counts, advance = [], Simulation.advance

    def counted(self, record):
        with Counter() as counter:
            advance(self, record)
        counts.append(counter.count)

    monkeypatch.setattr(Simulation, "advance", counted)
    job = {"chains": 3, "warmup": 20, "steps": 16, "seed": 1, "cluster_interval": 8}
    run = torchmmc.sample(action, sampler, **job)
    assert "vacuum" in run.stats or action.N > 2
    kept = torch.tensor(counts[20:])
    assert kept.min() >= 1
    assert kept[torch.arange(20, 36) % 8 > 0].max() <= most
    assert kept.max() <= most + (action.matrices is not None) * (1 + ("vacuum" in run.stats))
