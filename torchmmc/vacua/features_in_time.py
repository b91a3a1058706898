"""The features of matrices on a thermal circle. No choice of gauge or of the first site shows."""

import torch
from torch import Tensor

from torchmmc.chains.chains import Chains
from torchmmc.data import Array
from torchmmc.hermitian import unpack
from torchmmc.spaces.circle import MechanicsChains
from torchmmc.spaces.circle_observables import energies, polyakov_loop
from torchmmc.targets.mechanics import MechanicsTarget
from torchmmc.targets.target import Target
from torchmmc.vacua.features import Features
from torchmmc.vacua.symmetry import Symmetry

_MOST_SITES = 4


class FeaturesInTime(Features):
    """E/T, the Polyakov loop, and then the means over a few sites of one time's features."""

    whole: MechanicsTarget

    def __init__(self, target: MechanicsTarget) -> None:
        super().__init__(target.static, None)
        self.whole = target

    def one_time(self, position: Tensor) -> Tensor:
        return self.whole.shown(position)[:, 0]

    def __call__(self, position: Tensor) -> Tensor:
        return self.begun(MechanicsChains(self.whole, unpack(position)))

    def begun(self, chains: Chains) -> Tensor:
        assert isinstance(chains, MechanicsChains)
        field = chains.field
        some = field.packed[:, :: -(-chains.lattice.sites // _MOST_SITES)]
        means = super().__call__(some.flatten(0, 1)).unflatten(0, some.shape[:2]).mean(1)
        first = [energies(self.whole, field)[0], polyakov_loop(field.angles)["polyakov"]]
        return torch.cat([torch.stack(first, 1), means], 1)

    def finished(self, row: Array) -> Array:
        return row


def features_of(target: Target, symmetry: Symmetry | None) -> Features:
    if isinstance(target, MechanicsTarget):
        return FeaturesInTime(target)
    return Features(target, symmetry)
