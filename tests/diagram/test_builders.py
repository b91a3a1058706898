from functools import partial

import pytest

from torchmmc import Dirac10, InputError, Multitrace, Polynomial, phase_diagram
from torchmmc.diagram.builders import builder

B, C = (-4, -1), (1.2, 3)


@pytest.mark.parametrize(
    ("build", "keys"),
    [
        (lambda b, c: Polynomial(12, [0, b, 0, c]), {"c": (0.5, 2), "B": (0.1, 4)}),
        (lambda x, y: Multitrace(4, x, y), {"c": C, "b": C}),
        (lambda b, c=2: Multitrace(4, b, c), {"C": C}),
        (lambda *values: Multitrace(4, *values), {"b": B, "c": C}),
        (lambda b: Multitrace(4, b, 2), {"c": C}),
        (lambda g: Dirac10(4, g), {"h": B}),
        (lambda b, c: Multitrace(4, b, c), {"b": B}),
        (lambda b, c: Multitrace(4, b, c), {"c": C, "N": 8}),
        (lambda g: Dirac10(4, g), {"g": B, "N": [4, 8]}),
        (partial(Multitrace, 4, c=2), {"bb": B}),
    ],
)
def test_names_that_do_not_match_are_refused(build, keys):
    with pytest.raises(InputError, match=r"the diagram gives .* use the same names"):
        phase_diagram(build, **keys)


@pytest.mark.parametrize(
    "build",
    [
        Multitrace,
        lambda c, N, b: Multitrace(N, b, c),
        lambda **keys: Multitrace(**keys),
    ],
)
def test_each_value_reaches_the_coupling_of_its_name(build):
    action = builder(build, {"b": B, "c": C}, 4)(6, {"b": -2, "c": 3})
    assert (action.N, action.b, action.c) == (6, -2, 3)


def test_an_action_is_no_function_of_the_couplings():
    with pytest.raises(InputError, match="needs a function"):
        phase_diagram(Dirac10(4, -2), g=B)
