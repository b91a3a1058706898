"""A folder is resumed only if nothing that decides its draws has changed."""

import functools
import json

import numpy as np
import pytest
import torch

import torchmmc
from tests.formulas import t
from tests.helpers import Formula
from torchmmc import InputError

JOB = {"chains": 2, "warmup": 2, "steps": 3, "seed": 1, "sampler": "hmc"}


class Shift(torchmmc.EigenvalueMove):
    def __init__(self, size):
        self.size = size

    def propose(self, eigenvalues, generator):
        amount = torch.empty_like(eigenvalues[:, :1]).normal_(0, self.size, generator=generator)
        return eigenvalues + amount, 0 * eigenvalues[:, 0]


class Offering(torchmmc.Dirac10):
    def __init__(self, power=2, start=1):
        super().__init__(3, -2)
        self._power, self._start = power, start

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
    "the observable x": lambda k: {"action": Offering(power=k)},
    "starts": lambda k: {"action": Offering(start=k)},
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
