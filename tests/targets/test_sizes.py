"""Couplings and sizes that are out of range get one line at once."""

import pytest
import torch

import torchmmc
from tests.formulas import t
from tests.helpers import CPU, Formula, SpectrumFormula, pull
from torchmmc import Bfss, Commutator, Dirac10, FuzzySphere, InputError, Myers, Polynomial
from torchmmc.compiler.program import PRODUCT
from torchmmc.hermitian import pack
from torchmmc.runs.simulation import Simulation
from torchmmc.targets import make_target
from torchmmc.targets.sizes import require_workable_size
from torchmmc.vacua.sampled.symmetries import symmetry_of
from torchmmc.vacua.sampled.weighing import _Weighed


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Bfss(3, 4, 8, temperature=1e9), "temperature=1e.09 is classical"),
        (lambda: Bfss(3, 4, 8, temperature=1e30), "is classical"),
        (lambda: Bfss(3, 4, 8, coupling=1e300), "at usual matrices"),
        (lambda: Bfss(3, 4, 8, mu=1e5), "rounding of the action"),
        (lambda: Commutator(4, 4, 0, 0, 1e30), "that the search covers"),
        (lambda: Dirac10(4, -1e9), "rounding is larger"),
        (lambda: FuzzySphere(4, -1e12, 1), "rounding is larger"),
        (lambda: Myers(4, 1e9), "rounding is larger"),
        (lambda: Polynomial(4, [0, 1e-40]), "that a run covers"),
        (lambda: Polynomial(4, [0, 0.5, 0, -0.01]), "metastable"),
        (lambda: Bfss(4, 10**12), "model.matrices must be at most"),
        (lambda: Formula(3, lambda x: t(x, 2) + torch.rand(len(x))), "is random"),
    ],
)
def test_it_is_refused_before_the_first_step(make, words, monkeypatch):
    monkeypatch.setattr(Simulation, "start_clock", lambda _: pytest.fail("the run began"))
    with pytest.raises(InputError, match=words) as refusal:
        torchmmc.sample(make())
    assert "\n" not in str(refusal.value)


def test_a_search_alone_refuses_it_too():
    for action in (Dirac10(4, -1e9), Bfss(3, 4, 8, temperature=1e9)):
        with pytest.raises(InputError, match=r"rounding|classical"):
            torchmmc.find_vacua(action)


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: t(x - 1e5 * torch.eye(3), 2),
        lambda x: t(x, 2) - t(x, 4),
        lambda x: 1e-9 * t(x, 2),
        lambda x: t(x, 2).log1p(),
        lambda x: t(x, 4) - t(x @ x, 2) - t(x, 2),
    ],
)
def test_far_wells_falls_and_rounding_far_out_are_left_to_the_search(formula):
    assert require_workable_size(make_target(Formula(3, formula), CPU), scouted=True) is None


def test_a_weighing_that_keeps_beginning_again_ends(monkeypatch):
    monkeypatch.setattr(_Weighed, "step", lambda *_: True)
    with pytest.raises(InputError, match="left no steps"):
        torchmmc.log_partition(Formula(2, lambda x: t(x, 2)), seed=1, search_steps=150)


def test_ninety_matrices_take_few_products_and_few_tests_of_symmetry():
    target, calls = make_target(Commutator(2, 90, 1, 0, 1), CPU), []
    x = target.space.probes()
    products = x[:, :, None] @ x[:, None]
    commutators = (products - products.transpose(1, 2)).abs().square().flatten(1).sum(1)
    torch.testing.assert_close(target.action(x), t(x, 2).sum(1) + commutators / 2)
    assert (target.compiled.slope.program.code[:, 0] == PRODUCT).sum() < 3 * 90
    target.action.register_forward_hook(lambda *_: calls.append(1))
    assert len(target.traits.symmetries) == 1024 and len(calls) < 30


@pytest.mark.parametrize("sampler", ["eigen", "hmc_c"])
@pytest.mark.slow
def test_the_support_of_a_distribution_is_a_wall(sampler):
    """This is the Laguerre ensemble, where ⟨m₁⟩ = N + shape − 1."""
    density = torch.distributions.Gamma(2.0, 1.0)
    action = SpectrumFormula(3, lambda x: -density.log_prob(x).sum(-1))
    assert pull(torchmmc.sample(action, sampler, warmup=60, steps=200, seed=1), "m1", 4) < 4


def test_the_rotations_of_many_matrices_are_found_in_pairs():
    masses = torch.cat([torch.ones(38), torch.tensor([2.0, 3])]).double()
    target = make_target(Formula(2, lambda x: (t(x, 2) * masses).sum(1), matrices=40), CPU)
    assert target.traits.rotated == [True] * 38 + [False] * 2
    symmetry = symmetry_of(target, pack(target.space.probes()))
    assert len(symmetry.flavours) == 64 and symmetry.unitary
