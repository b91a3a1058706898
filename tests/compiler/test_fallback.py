"""What cannot be compiled stays with autograd, says why, and gives the right result."""

import logging

import numpy as np
import pytest
import torch

import torchmmc
from tests.formulas import t, tr
from tests.helpers import CPU, Formula, TraceFormula, assert_same_draws, pull, wishart
from torchmmc.backends.compilation import Compilation
from torchmmc.backends.cpu import Cpu
from torchmmc.compiler import tape, tracer
from torchmmc.targets import make_target

JOB = {"warmup": 40, "steps": 300, "chains": 16, "seed": 1, "search": False}


def caught(phi):
    try:
        return t(phi, 2) * (1 + float(t(phi, 1).sum() > 1e9))
    except BaseException:
        return t(phi, 2)


class WrongSlope(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(lambda ctx, slope: 1.01 * slope)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        (lambda x: t(x, 2) if (tr(x) < 1e9).all() else t(x, 4), "`if`"),
        (lambda x: t(x, 2) * max(1, tr(x)[0].item() - 1e9), "`if`"),
        (lambda x: t(x, 2) * (1 + (max(tr(x).tolist()) > 1e9)), "`if`"),
        (lambda x: t(x, 2) * (1 + (np.asarray(tr(x).detach()).max() > 1e9)), "`if`"),
        (lambda x: t(x, 2) * (1 + (torch.tensor([tr(x)[0].detach()]) > 1e9)), "`if`"),
        (lambda x: t(x, 2) * (1 + torch.allclose(x, 1e9 + x * 0)), "`if`"),
        (lambda x: t(x, 2) * (1 + torch.tensor(data=list(tr(x) > 1e9))), "`if`"),
        (lambda x: t(x, 2) * (1 + torch.DoubleTensor(list(tr(x) > 1e9))), "`if`"),
        (lambda x: t(x, 2) * (1 + tr(x).new(list(tr(x) > 1e9))), "`if`"),
        (lambda x: t(x, 2) * torch.as_tensor(tuple(tr(x) < 1e9)), "`if`"),
        (caught, "`if`"),
        (lambda x: t(x, 2) + tr(x)[tr(x) > 1e9].sum(), "mask"),
        (lambda x: t(x, 2) + tr(x).floor(), "it uses floor"),
        (lambda x: t(x, 2) + tr(x).long(), "it uses to_copy"),
        (lambda x: torch.linalg.eigvals(x).abs().square().sum(1), "it uses linalg_eig"),
        (lambda x: t(x, 2) + torch.linalg.svd(x).U[:, 0, 0].abs(), "on the side"),
        (lambda x: t(x, 2) + torch.linalg.inv_ex(x).info, "on the side"),
        (lambda x: t(x, 2) + 0 * torch.rand(()), "random numbers"),
        (lambda x: t(x, 2) * (1 + (len(x) > 1)), "value differs"),
        (lambda x: WrongSlope.apply(t(x, 2)), "force differs"),
        (lambda x: t(x, 2) * t(x, 2).detach(), "force differs"),
    ],
)
def test_the_reason_is_given(formula, words, caplog):
    with caplog.at_level(logging.INFO, "torchmmc"), torch.no_grad():
        compilation = make_target(Formula(3, formula), CPU).compilation
    assert compilation.compiled is None and words in compilation.status
    assert compilation.status in caplog.text


@pytest.mark.parametrize("sampler", ["hmc", "eigen"])
@pytest.mark.slow
def test_a_branch_that_is_taken_only_where_the_chains_go_gives_the_right_mean(sampler):

    def formula(t):
        rows = t.reshape(-1, t.shape[-1])
        steps = [2.0 if row[1] > 0.5 and 3 < row[2] < 1e2 else 0.0 for row in rows.tolist()]
        return 2 * t[..., 2] + t.new_tensor(steps).view(t.shape[:-1])

    def by_where(t):
        return 2 * t[..., 2] + 2.0 * ((t[..., 1] > 0.5) & (t[..., 2] > 3) & (t[..., 2] < 1e2))

    run, other = (torchmmc.sample(TraceFormula(4, f), sampler, **JOB) for f in (formula, by_where))
    assert "`if`" in run.summary["compiled"] and other.summary["compiled"] is True
    expected = other.summary["observables"]["m1"]
    assert pull(run, "m1", expected["mean"], expected["error"]) < 4 < pull(run, "m1", 0)


def test_an_eigenvalue_action_on_matrices_is_compiled_with_its_wall():
    assert make_target(wishart(3, 1), CPU).compilation.status is True


def hidden_step(phi):
    """The trace and the tests before a run take few chains at a time, and so miss the step."""
    beyond = (tr(phi) > 0.5) & (t(phi, 2) > 3) & (t(phi, 2) < 1e2)
    return 2 * t(phi, 2) + 2.0 * beyond * (len(phi) > 4)


@pytest.mark.parametrize("warmup", [0, 40])
@pytest.mark.slow
def test_a_difference_that_shows_only_on_the_chains_ends_the_compiled_path(warmup, tmp_path):
    job = JOB | {"warmup": warmup, "init": "random", "step_size": 0.25, "leapfrog_steps": 3}
    action = Formula(4, hidden_step)
    for steps in (150, 300):
        run = torchmmc.sample(action, "hmc", folder=tmp_path, **job | {"steps": steps})
    assert "on the chains" in run.summary["compiled"]
    assert_same_draws(run, torchmmc.sample(action, "hmc", **job))
    assert pull(run, "m1", 0) > 4


class Counting(torchmmc.Action):
    def __init__(self, in_a_tensor):
        super().__init__(3)
        self.in_a_tensor, self.calls, self.count = (
            in_a_tensor,
            0,
            torch.zeros((), dtype=torch.int64),
        )

    def forward(self, phi):
        self.calls += 1
        if self.in_a_tensor:
            self.count += 1
        return t(phi, 2)


def test_a_trace_leaves_no_mark_on_the_action(monkeypatch):
    target = make_target(Counting(in_a_tensor=False), CPU)
    forces = target.gradient(target.space.pack(target.finite_probes))
    before = target.action.calls
    assert len(forces) == 3 and before > 0
    monkeypatch.setattr(Compilation, "_fault", lambda *_, **__: None)
    assert target.compiled and target.action.calls == before

    action = Counting(in_a_tensor=True)
    with pytest.raises(tracer.NotCompiled, match="outlives"):
        Cpu.of(lambda x: action(x + 0j), torch.ones(1, 3, 3, dtype=torch.float64))
    assert action.count == 0


@pytest.mark.parametrize(
    ("module", "limit"), [(tracer, "_MOST_CALLS"), (tracer, "_MOST_ENTRIES"), (tape, "_MOST_WORK")]
)
def test_a_trace_that_is_too_large_stops_where_it_passes_a_limit(module, limit, monkeypatch):
    done = []

    def formula(phi):
        total, done[:] = 0, []
        for k in range(200):
            done.append(k)
            total = total + t(phi, 2)
        return total

    monkeypatch.setattr(module, limit, 10_000 if module is tape else 20)
    with pytest.raises(tracer.NotCompiled, match="too large"):
        Cpu.of(lambda x: formula(x + 0j), torch.ones(1, 5, 5, dtype=torch.float64))
    assert len(done) < 10


def test_the_command_line_prints_the_reason(cli):
    job = "sampler=hmc run.warmup=0 run.steps=1 run.chains=1"
    assert (
        "not compiled: torch is as fast"
        in cli(job, "model=fuzzy_sphere model.N=161 sampler.fourier_acceleration=false")[1]
    )
    assert "not compiled" not in cli(job, "model=fuzzy_sphere model.N=4")[1]
