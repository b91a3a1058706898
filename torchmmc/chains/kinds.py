"""Which kind of chain holds the matrices of a target."""

from torch import Tensor

from torchmmc.chains.base import Chains
from torchmmc.chains.matrices import MatrixChains
from torchmmc.chains.mechanics import MechanicsChains
from torchmmc.targets.general import Target


def chains_at(target: Target, phi: Tensor) -> Chains:
    return (MechanicsChains if target.has_time else MatrixChains)(target, phi)
