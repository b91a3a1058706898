import numpy as np
import pytest
import torch

import torchmmc
from tests import formulas
from tests.formulas import t
from tests.helpers import CPU, Formula, TraceFormula, pull, warned
from torchmmc.hermitian import pack, random_hermitian
from torchmmc.targets import make_target

QUICK = {"chains": 3, "warmup": 5, "steps": 10, "seed": 1, "search_steps": 150}


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (Formula(3, lambda x: t(x, 2) * np.nan), "NaN at the start"),
        (Formula(3, lambda x: t(x, 2) + np.inf), "infinite at the start"),
        (Formula(3, lambda x: t(x, 2).sum()), "wrong shape"),
        (Formula(3, lambda x: t(x, 2)[:, None]), "wrong shape"),
        (Formula(3, lambda x: 1.0), "must return a torch tensor"),
        (Formula(3, lambda x: t(x, 2).detach()), "cannot differentiate"),
        (Formula(3, lambda x: t(x, 2) + t(x, 4).mean()), "mixes the chains"),
        (TraceFormula(3, lambda x: x[..., 6]), "raised IndexError"),
        (TraceFormula(3, lambda x: x[2]), "wrong shape"),
        (torchmmc.Action(3), "must define forward"),
        (torchmmc.Dirac10, "must be an instance"),
    ],
)
def test_a_faulty_action_gets_a_message_that_says_so(action, words):
    with pytest.raises(torchmmc.InputError, match=words):
        torchmmc.sample(action, **QUICK)


def test_a_subclass_that_overrides_forward_is_sampled_by_its_own_formula(generator):
    class Shifted(torchmmc.Dirac10):
        def forward(self, phi):
            return super().forward(phi) + 5 * phi[:, 0, 0].real

    phi = random_hermitian(generator, (2, 3, 3))
    expected = formulas.dirac10(phi, 3, -2) + 5 * phi[:, 0, 0].real
    torch.testing.assert_close(make_target(Shifted(3, -2), CPU).energy(pack(phi)), expected)


def test_a_trace_action_beyond_quadratic_in_the_traces_gets_its_own_force(generator):
    action = TraceFormula(4, lambda x: x[..., 4] + (1 + x[..., 2]).log() * x[..., 1] ** 2)
    packed = pack(random_hermitian(generator, (3, 4, 4)))
    written_out = Formula(4, lambda x: t(x, 4) + (1 + t(x, 2)).log() * t(x, 1) ** 2)
    forces = [make_target(each, CPU).gradient(packed) for each in (action, written_out)]
    torch.testing.assert_close(*forces)


class Source(torchmmc.Action):
    """Gaussian with an external field, kept as a plain attribute: ⟨Φ⟩ is the field."""

    def __init__(self, inline):
        super().__init__(3)
        self.inline = inline
        self.field = torch.diag(torch.tensor([1.0, 2.0, 3.0])).to(torch.complex128)

    def forward(self, phi):
        field = self.field.to(torch.complex128) if self.inline else self.field
        return 3 * (t(phi, 2) / 2 - formulas.tr(field @ phi))


@pytest.mark.parametrize("dtype", ["complex128", "complex64"])
@pytest.mark.parametrize("inline", [False, True])
def test_double_precision_constants_work_at_any_dtype_and_stay_untouched(inline, dtype):
    action = Source(inline)
    corner = {"corner": lambda phi: phi[:, 2, 2].real}
    run = torchmmc.sample(
        action, chains=32, warmup=40, steps=60, seed=1, dtype=dtype, observables=corner
    )
    assert pull(run, "corner", 3) < 4
    assert action.field.dtype == torch.complex128


def test_an_overflow_does_not_reach_the_linear_algebra_of_an_action():
    action = Formula(3, lambda phi: (torch.linalg.eigvalsh(phi) ** 6).sum(1))
    run = torchmmc.sample(action, step_size=50.0, leapfrog_steps=8, init="random", **QUICK)
    assert run.summary["divergences"] == 30
    assert warned(run, "diverged")
    assert np.isfinite(run.samples["eigenvalues"]).all()


def test_a_region_where_the_action_is_nan_is_never_entered():
    action = Formula(2, lambda phi: t(phi, 2) + 0 * t(phi, 1).sqrt())
    run = torchmmc.sample(action, chains=32, warmup=60, steps=150, seed=1)
    assert (run.samples["m1"] >= 0).all()
    assert pull(run, "m1", np.sqrt(2 / np.pi) / 2) < 4  # tr Φ is a half-normal of unit scale


class FarOff(torchmmc.Action):
    """Its weight is zero outside a ball around its own background, which no probe is near."""

    place = torch.tensor([[9, 4j], [-4j, -5]], dtype=torch.complex128)

    def forward(self, phi):
        distance = t(phi - self.place, 2)
        return torch.where(distance < 4, 10 * distance, torch.inf)

    def starts(self):
        return {"far off": self.place}


def test_runs_and_searches_start_from_the_actions_background_where_nothing_else_has_weight():
    run = torchmmc.sample(FarOff(2), "hmc", chains=4, warmup=40, steps=100, seed=1)
    assert pull(run, "m1", 2) < 4
    assert [v["starts"] for v in torchmmc.find_vacua(FarOff(2), seed=1)] == [["far off"]]
