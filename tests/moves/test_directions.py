"""The mass learns the few directions that are unlike the rest."""

import numpy as np
import pytest
import torch

import torchmmc
from tests.formulas import t, tr
from tests.helpers import Formula, pull, without_kernels
from torchmmc.hermitian import pack, random_hermitian
from torchmmc.storage.files import read_tree


def learned(action, folder, **job):
    run = torchmmc.sample(action, "hmc", init="zero", folder=folder, seed=1, steps=300, **job)
    saved = read_tree(folder / "checkpoint.npz")["transitions"]["hmc"]
    return run, saved["directions"], saved["ratios"]


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("ratio", [0.01, 100])
@pytest.mark.slow
def test_a_soft_or_a_stiff_trace_gets_its_curvature(ratio, compiled, tmp_path, monkeypatch):
    if not compiled:
        without_kernels(monkeypatch)
    action = Formula(6, lambda phi: (t(phi, 2) + (ratio - 1) * t(phi, 1) ** 2 / 6) / 2)
    run, directions, ratios = learned(action, tmp_path, warmup=150)
    assert abs(directions[0] @ np.eye(6).ravel()) == pytest.approx(6**0.5)
    assert ratios == pytest.approx([ratio], rel=0.1)
    assert pull(run, "abs_m1", (2 / np.pi / 6 / ratio) ** 0.5) < 4
    assert min(run.summary["observables"][k]["ess"] for k in ("abs_m1", "action")) > 600


def test_a_soft_direction_that_is_no_trace_is_found_in_the_draws(tmp_path, generator):
    along = random_hermitian(generator, (1, 6, 6))[0]
    along /= along.norm()
    action = Formula(6, lambda phi: (t(phi, 2) - 0.99 * tr(along @ phi) ** 2) / 2)
    _, directions, ratios = learned(action, tmp_path)
    assert len(ratios) == 1 and ratios[0] < 0.05
    assert abs(directions[0] @ pack(along).numpy().ravel()) > 0.98


def test_the_unit_mass_stays_where_it_is_asked_for(tmp_path):
    action = Formula(3, lambda phi: t(phi, 2) - 0.33 * t(phi, 1) ** 2)
    assert not learned(action, tmp_path, warmup=60, fourier_acceleration=False)[2].size


def test_chains_in_two_deep_wells_make_no_direction_light(tmp_path):
    """The trace spreads far, but only between the wells."""
    starts = torch.tensor([3.0, -3.0]).repeat(4)[:, None, None] * torch.eye(4)
    action = Formula(4, lambda phi: t(phi, 4) - 18 * t(phi, 2))
    torchmmc.sample(action, "hmc", init=starts, folder=tmp_path, seed=1, warmup=100, steps=1)
    assert not read_tree(tmp_path / "checkpoint.npz")["transitions"]["hmc"]["ratios"].size
