import copy
import json
import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import torch
from hydra.utils import instantiate

import torchmmc
from tests.helpers import CPU
from torchmmc import Commutator, Dirac, Dirac10, FuzzySphere, GrosseWulkenhaar, Myers, Polynomial
from torchmmc.hermitian import pack
from torchmmc.runs.record import describe
from torchmmc.targets import make_target

CHANGES = [
    (FuzzySphere, {"N": 4, "b": 0.5, "c": 0, "kinetic": 1}, "kinetic", 0.25),
    (FuzzySphere, {"N": 4, "b": 0.5, "c": 1}, "N", 5),
    (GrosseWulkenhaar, {"N": 4, "g_r": 0.1, "g_2": 1, "g_4": 1}, "g_r", 0.75),
    (Commutator, {"N": 4, "matrices": 3, "mass": 0, "quartic": 0, "coupling": 1}, "quartic", 1.0),
    (Dirac, {"N": 3, "p": 2, "q": 0, "g": -1}, "q", 1),
    (Dirac10, {"N": 3, "g": -1}, "g", -2.5),
    (Polynomial, {"N": 3, "coefficients": [0, 1]}, "coefficients", [0, 1, 0, 0.5]),
    (Myers, {"N": 4, "alpha": 2}, "mass", 0.5),
]


def assert_same_model(changed, fresh):
    target = make_target(fresh, CPU)
    phi = target.space.probes()
    torch.testing.assert_close(changed(phi), fresh(phi))
    torch.testing.assert_close(
        make_target(changed, CPU).energy(pack(phi)), target.energy(pack(phi))
    )


@pytest.mark.parametrize("wrap", [lambda value: value, torch.tensor])
@pytest.mark.parametrize(("kind", "keys", "key", "value"), CHANGES)
def test_a_key_that_is_set_takes_full_effect(kind, keys, key, value, wrap):
    action = copy.deepcopy(kind(**keys))
    setattr(action, key, wrap(value))
    assert_same_model(action, kind(**keys | {key: value}))


@pytest.mark.parametrize(("kind", "keys", "key", "value"), [CHANGES[k] for k in (0, 2, 3)])
def test_so_does_one_that_is_changed_in_place(kind, keys, key, value):
    action = kind(**keys)
    getattr(action, key).data.fill_(value)
    assert_same_model(action, kind(**keys | {key: value}))


@pytest.mark.parametrize(("value", "words"), [(-1.0, "unbounded"), (float("nan"), "finite")])
def test_a_bad_value_is_refused_and_nothing_changes(value, words):
    action = FuzzySphere(4, -1, 1)
    with pytest.raises(torchmmc.InputError, match=words):
        action.c = torch.tensor(value)
    assert_same_model(action, FuzzySphere(4, -1, 1))


def test_a_users_subclass_keeps_its_own_attributes_and_autograd_its_coupling():
    class Tilted(Dirac10):
        def __init__(self, h):
            super().__init__(3, -1)
            self.register_buffer("h", torch.tensor(h))

    action, g = Tilted(0.5), torch.tensor(-2.0, requires_grad=True)
    action.g = g
    action(torch.eye(3)[None] + 0j).backward()
    assert (float(action.h), float(g.grad)) == (0.5, 36)


class Rescaled(torchmmc.TraceAction):
    def __init__(self, N, g, *more, shift=1j, **others):
        super().__init__(N)
        self.g = (g if np.ndim(g) == 0 else g[0]) / N

    def from_traces(self, t):
        return t[..., 2] + float(self.g) * t[..., 4]


@pytest.mark.parametrize(
    ("given", "recorded"),
    [
        (np.int64(3), 3),
        (np.float32(0.5), 0.5),
        (Fraction(1, 4), 0.25),
        (Decimal("1.5"), 1.5),
        (torch.tensor(2.0, requires_grad=True), 2),
        (np.array([1, 2]), [1, 2]),
        ((np.float64(1), torch.tensor(2)), [1, 2]),
    ],
)
def test_a_coupling_is_recorded_as_it_was_given(given, recorded):
    model = json.loads(json.dumps(describe(Rescaled(2, given, h=np.uint8(7), f=abs, top=math.inf))))
    assert (model["g"], model["h"]) == (recorded, 7) and "f" not in model
    assert (instantiate(model["shift"]), instantiate(model["top"])) == (1j, math.inf)


def test_a_coupling_that_is_set_later_is_recorded_too():
    own, built_in = Rescaled(2, 1), Dirac10(2, -1)
    own.g = built_in.g = 3
    assert describe(own)["g"] == describe(copy.deepcopy(built_in))["g"] == 3


def test_a_folder_that_recorded_the_rescaled_coupling_resumes(tmp_path):
    job = {"warmup": 2, "seed": 1, "folder": tmp_path}
    torchmmc.sample(Rescaled(2, 1), "hmc", steps=2, **job)
    record = json.loads((tmp_path / "run.json").read_text())
    record["config"]["model"]["g"] = 0.5
    del record["couplings_as_given"]
    (tmp_path / "run.json").write_text(json.dumps(record))
    with pytest.raises(torchmmc.InputError, match="different run"):
        torchmmc.sample(Rescaled(2, 0.5), "hmc", steps=4, **job)
    assert torchmmc.sample(Rescaled(2, 1), "hmc", steps=4, **job).config["model"]["g"] == 1
