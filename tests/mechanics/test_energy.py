"""The energy where the virial theorem fails, against transfer matrices; and coarse lattices."""

import math

import numpy as np
import pytest
import torch

import torchmmc
from tests.helpers import pull, slow, warned
from tests.thermal_circle import Potential, radial_energy, tr

# V of q = tr X² for one traceless 2×2 matrix, and whether autograd has all its slope.
POTENTIALS = {
    "wall": (lambda q: torch.where(q < 30, q / 20, math.inf), False),
    "step": (lambda q: q + 3.0 * (q > 2.25), False),
    "masked root": (lambda q: q + 0.1 * torch.where(q < 3, (3 - q).sqrt() ** 3, 0), False),
    "masked inside": (lambda q: q + torch.where(q > 4, (q - 4).sqrt() ** 3, 0), False),
    "detached": (lambda q: q / 2 + q.detach(), False),
    "kink": (lambda q: q + (q - 2).abs(), True),
    "wavy": (lambda q: q + (3 * q).sin(), True),
}


@pytest.mark.parametrize("name", [k if k in ("wall", "kink") else slow(k) for k in POTENTIALS])
def test_the_energy_is_right_and_takes_the_virial_theorem_where_that_holds(name, tmp_path):
    formula, complete = POTENTIALS[name]
    action = Potential(2, lambda x: formula(tr(x @ x).sum(-1)), sites=6, gauged=False)
    run = torchmmc.sample(action, warmup=60, steps=2000, search_steps=150, seed=1, folder=tmp_path)

    def potential(r):
        return formula(torch.from_numpy(r**2)).clamp(max=1e4).numpy()

    high = 30**0.5 if name == "wall" else 6
    assert pull(run, "energy", radial_energy(potential, 6, 1, False, high)) < 4
    assert len(run.summary["vacua"]) == 1 and not warned(run, "did not find")
    assert np.array_equal(run.samples["energy"], run.samples["primitive_energy"]) != complete


@pytest.mark.parametrize(("sites", "coarse"), [(4, True), (32, False)])
def test_a_lattice_that_is_far_too_coarse_for_one_matrix_is_named(sites, coarse):
    def potential(x):
        return tr(x @ x) @ x.real.new_tensor([1, 1, 144])

    run = torchmmc.sample(
        Potential(2, potential, matrices=3, sites=sites), "hmc", warmup=40, steps=10, seed=1
    )
    assert run.summary["parameters"]["coarseness"] == pytest.approx(12 / sites, rel=0.2)
    assert warned(run, "far too coarse") == coarse
