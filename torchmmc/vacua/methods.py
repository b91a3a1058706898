"""Which search serves a target."""

from functools import singledispatch

from torchmmc.spaces.base import Space
from torchmmc.spaces.circle import Circle
from torchmmc.spaces.matrices import Hermitian
from torchmmc.targets.target import Target
from torchmmc.vacua.circle.findings import CircleFindings
from torchmmc.vacua.minima.findings import MinimaFindings
from torchmmc.vacua.sampled.findings import SampledFindings
from torchmmc.vacua.search import Findings

Method = type[Findings] | None


@singledispatch
def _of_space(space: Space) -> Method:
    """The search of a space. It has none until it registers one."""
    return None


_of_space.register(Hermitian, lambda space: SampledFindings)
_of_space.register(Circle, lambda space: CircleFindings)


def findings_type(target: Target) -> Method:
    return MinimaFindings if target.reduced else _of_space(target.space)
