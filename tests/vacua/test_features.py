import numpy as np
import pytest

from tests.formulas import t
from tests.helpers import CPU, Formula
from torchmmc.chains.chains import Chains
from torchmmc.hermitian import pack
from torchmmc.spaces.spectra import spectra
from torchmmc.targets import make_target
from torchmmc.vacua.features import Features


@pytest.mark.parametrize("power", [3, 4])
@pytest.mark.parametrize("traceless", [False, True])
@pytest.mark.parametrize("matrices", [None, 1, 3])
def test_the_features_of_a_draw_are_those_that_the_search_sees(
    matrices, traceless, power, generator
):
    def formula(phi):
        return (t(phi, power) + t(phi, 4)).view(len(phi), -1).sum(1)

    target = make_target(Formula(3, formula, matrices=matrices, traceless=traceless), CPU)
    features = Features(target, None)
    chains = Chains(target, pack(target.space.random(generator, 6)))
    found = features.finished(features.begun(chains).numpy())
    np.testing.assert_allclose(found, features(chains.points()), atol=1e-11)
    np.testing.assert_array_equal(chains.eigenvalues(), spectra(chains.points()).view(6, -1, 3))
