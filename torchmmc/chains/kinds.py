"""Which kind of chain holds the matrices of a target."""

from torch import Tensor

from torchmmc.chains.chains import Chains
from torchmmc.spaces.circle import MechanicsChains
from torchmmc.spaces.matrices import MatrixChains
from torchmmc.targets.target import Target


def chains_at(target: Target, phi: Tensor) -> Chains:
    return (MechanicsChains if target.has_time else MatrixChains)(target, phi)
