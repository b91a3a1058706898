import copy

import pytest
import torch

import torchmmc
from tests.helpers import CPU
from torchmmc import Commutator, Dirac, Dirac10, FuzzySphere, GrosseWulkenhaar, Myers, Polynomial
from torchmmc.hermitian import pack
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
    phi = target.probes()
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
