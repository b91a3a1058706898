"""A folder is resumed only if nothing that decides its draws has changed."""

import functools
import json
import runpy

import numpy as np
import pytest
import torch

import torchmmc
from tests.formulas import t
from tests.helpers import Formula, SpectrumFormula, TraceFormula
from torchmmc import InputError

JOB = {"chains": 2, "warmup": 2, "steps": 3, "seed": 1, "sampler": "hmc"}


class Shift(torchmmc.EigenvalueMove):
    def __init__(self, size):
        self.size = size

    def propose(self, eigenvalues, generator):
        amount = torch.empty_like(eigenvalues[:, :1]).normal_(0, self.size, generator=generator)
        return eigenvalues + amount, 0 * eigenvalues[:, 0]


class Offering(torchmmc.Dirac10):
    _power, _start = 2, 1

    def __init__(self):
        super().__init__(3, -2)

    def edited(self, power=2, start=1):
        self._power, self._start = power, start
        return self

    def observables(self, phi):
        return {"x": t(phi, self._power)}

    def starts(self):
        return {"mine": self._start * torch.eye(3)}


def above(phi, level):
    return t(phi, 1) > level


def wishart(k):
    return Formula(3, lambda phi: k * t(phi, 1) - torch.linalg.cholesky(phi)[:, 2, 2].real.log())


EDITS = {
    "observable x": lambda k: {"observables": {"x": lambda phi: t(phi, 2) / k}},
    "observable y": lambda k: {"observables": {"y": functools.partial(above, level=0.5 + k / 100)}},
    "move 1": lambda k: {"moves": [Shift(k)]},
    "the start": lambda k: {"init": k * np.eye(3)},
    "the observable x": lambda k: {"action": Offering().edited(power=k)},
    "starts": lambda k: {"action": Offering().edited(start=k)},
    "formula": lambda k: {"action": Formula(3, lambda x: t(x, 2) + k * (t(x, 2) - 50).relu())},
    "action's formula": lambda k: {"action": wishart(k)},
}


@pytest.mark.parametrize("what", EDITS)
def test_an_edit_is_refused_and_a_repeat_is_not(what, tmp_path):
    def job(k):
        return {"action": torchmmc.Dirac10(3, -2), "folder": tmp_path} | JOB | EDITS[what](k)

    torchmmc.sample(**job(1))
    assert torchmmc.sample(**job(1) | {"steps": 5}).summary["draws"] == 5
    with pytest.raises(InputError, match=f"different run.*{what}.* has changed"):
        torchmmc.sample(**job(2))


def test_the_command_line_sees_an_edited_observable(cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "edited.py").write_text("def x(phi):\n    return phi[:, 0, 0].real\n")
    job = "model.N=3 run.warmup=2 run.steps=2 +observables.x=edited.x hydra.run.dir=run"
    assert cli(job)[0] == 0
    monkeypatch.setattr("edited.x", lambda phi: phi[:, 1, 1].real)
    assert "the observable x has changed" in cli("resume run")[2]


def test_what_draws_its_own_random_numbers_resumes_and_so_does_an_older_folder(tmp_path):
    job = JOB | {"folder": tmp_path, "observables": {"r": lambda phi: torch.rand(len(phi))}}
    for steps in (3, 4):
        torchmmc.sample(Offering(), **job | {"steps": steps})
    record = json.loads((tmp_path / "run.json").read_text())
    del record["fingerprints"]
    (tmp_path / "run.json").write_text(json.dumps(record))
    assert torchmmc.sample(Offering(), **job | {"steps": 6}).summary["draws"] == 6


def wall(x, place):
    return torch.where(x.abs() < place, 0.01 * x**2, torch.inf).sum(-1)


def step(x, above):
    return x[..., 2] + torch.where(above(x[..., 2]), 1, 0)


def far_from(phi, centre):
    return t(phi, 2) + torch.where(t(phi - centre, 2) < 0.01, torch.inf, 0)


def counted_in_numpy(level):
    return lambda phi: torch.from_numpy(t(phi, 2).numpy() > level)


def branching(phi, level):
    return t(phi, 2) + (1 if float(t(phi, 2).detach().max()) > level else 0)


def spectral(formula):
    return {"action": SpectrumFormula(3, formula)}


# Neither a test matrix nor a chain lies where the two versions differ.
UNSEEN_EDITS = {
    "a whole number": lambda k: spectral(lambda x: wall(x, 1000 + k)),
    "a tensor": lambda k: spectral(functools.partial(wall, place=torch.full((3,), 1000 + k))),
    "an array": lambda k: spectral(lambda x: wall(x, torch.from_numpy(np.array([1e3 + k])))),
    "a comparison": lambda k: spectral(
        lambda x: x.square().sum(-1) + (x.abs() if k == 1 else x).gt(1000).sum(-1)
    ),
    "two numbers swapped": lambda k: spectral(
        lambda x: (
            x.clamp(-1000 * k, 1000 * (3 - k)).square().sum(-1) + 0 * x.clamp(-2000, 2000).sum(-1)
        )
    ),
    "a trace": lambda k: {"action": TraceFormula(3, lambda x: step(x, lambda y: y > 10**7 + k))},
    "a matrix": lambda k: {
        "action": Formula(3, functools.partial(far_from, centre=500 * k * torch.eye(3)))
    },
    "a branch": lambda k: {"action": Formula(3, functools.partial(branching, level=10**7 + k))},
    "an observable": lambda k: {"observables": {"x": functools.partial(above, level=1000 + k)}},
    "one in NumPy": lambda k: {"observables": {"x": counted_in_numpy(10**7 + k)}},
}


@pytest.mark.parametrize("what", UNSEEN_EDITS)
def test_an_edit_that_changes_no_value_in_sight_is_refused(what, tmp_path):
    def job(k):
        return {"action": torchmmc.Dirac10(3, -2), "folder": tmp_path} | JOB | UNSEEN_EDITS[what](k)

    torchmmc.sample(**job(1))
    assert torchmmc.sample(**job(1) | {"steps": 5}).summary["draws"] == 5
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(InputError, match=r"different run.* has changed"):
        torchmmc.sample(**job(2))
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


@pytest.mark.parametrize("sampler", ["hmc", "eigen"])
@pytest.mark.parametrize("part", ["the action", "the observable x"])
def test_an_edit_that_shows_only_on_the_chains_is_refused(part, sampler, tmp_path):
    heights = {"the action": 0, "the observable x": 0}

    def plateau(x, name):  # torch sees none of it
        values = x.detach().numpy()
        return torch.from_numpy(heights[name] * (np.abs(values - 500) < 50).sum(-1))

    action = SpectrumFormula(3, lambda x: (x - 500).square().sum(-1) + plateau(x, "the action"))
    observables = {"x": lambda phi: plateau(torch.linalg.eigvalsh(phi), "the observable x")}
    job = JOB | {"sampler": sampler, "init": 499 + np.arange(3), "observables": observables}
    torchmmc.sample(action, folder=tmp_path, search=False, **job)
    torchmmc.sample(action, folder=tmp_path, search=False, **job)
    heights[part] = 1
    with pytest.raises(InputError, match=f"{part} has changed"):
        torchmmc.sample(action, folder=tmp_path, search=False, **job)


BEFORE = """
import torch, torchmmc
class Mine(torchmmc.Dirac10):
    def forward(self, phi):
        size = phi.abs().square().sum((1, 2))
        extra = torch.where(size < 900, 0, torch.inf)
        return super().forward(phi) + extra
def x(phi):
    return (phi[:, 0, 0].real > 2) * torchmmc.adjoint(phi).abs().sum((1, 2))
"""
AFTER = """
# A comment, other names and another file.
import torch, torchmmc
def x(matrices):
    'And a docstring.'
    print(matrices.shape)
    sizes = torchmmc.adjoint(matrices).abs().sum((1, 2))
    return (matrices[:, 0, 0].real > 2) * sizes
class Mine(torchmmc.Dirac10):
    def forward(self, y):
        plain = super().forward(y)
        return plain + torch.where(y.abs().square().sum((1, 2)) < 900, 0, torch.inf)
"""


def test_comments_names_and_the_place_of_the_file_do_not_count(tmp_path):
    for steps, text in ((3, BEFORE), (5, AFTER)):
        (path := tmp_path / f"{steps}.py").write_text(text)
        own = runpy.run_path(str(path), run_name=f"module_{steps}")
        job = JOB | {"steps": steps, "observables": {"x": own["x"]}, "folder": tmp_path / "run"}
        assert torchmmc.sample(own["Mine"](3, -2), **job).summary["draws"] == steps


def test_the_command_line_follows_a_file_that_has_moved(cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    job = "model=custom model._target_={0}.Mine model.N=3 +model.g=-2 +observables.x={0}.x"
    job += " sampler=hmc run.warmup=2 run.steps=2 hydra.run.dir=run"
    for name, text in (("was_here", BEFORE), ("is_here", AFTER)):
        (tmp_path / f"{name}.py").write_text(text)
    assert [cli(job.format(name))[0] for name in ("was_here", "is_here")] == [0, 0]
    assert "was_here" not in (tmp_path / "run" / "run.json").read_text()
    assert cli("resume run run.steps=3")[0] == 0


SPARSE = torch.eye(3, dtype=torch.float64).to_sparse()


@pytest.mark.parametrize(
    "formula",
    [
        torch.vmap(lambda x: (x @ x).trace().real),
        lambda phi: t(phi, 2) + torch.sparse.mm(SPARSE, phi[:, 0].real.T.double()).sum(0),
        lambda phi: t(phi, 2) + torch.func.grad(lambda y: y.pow(3).sum())(phi.real).sum((1, 2)),
        lambda phi: t(phi, 2) + phi[:, np.arange(3), np.arange(3)].real.sum(1) * np.float32(0.5),
    ],
)
def test_formulas_with_rarer_tensors_start_and_resume(formula, tmp_path):
    for steps in (3, 5):
        job = JOB | {"steps": steps, "observables": {"x": formula}, "folder": tmp_path}
        assert torchmmc.sample(Formula(3, formula), **job).summary["draws"] == steps
