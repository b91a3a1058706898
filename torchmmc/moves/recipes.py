"""The named samplers: the chains of each, and its transitions in the order of a step."""

from torchmmc.errors import InputError
from torchmmc.moves.cadence import Cadence, TunedCadence
from torchmmc.moves.cluster_scan import Clusters, PaperClusters
from torchmmc.moves.eigenvalue_hmc import EigenvalueHmc
from torchmmc.moves.flip import Flips
from torchmmc.moves.hmc import Hmc, MirroredHmc
from torchmmc.moves.hop import Hops, ManyHops
from torchmmc.moves.joint_flip import JointFlips
from torchmmc.moves.jump import Jumps
from torchmmc.moves.mechanics import Angles, MechanicsImages, WhitenedHmc
from torchmmc.moves.mirror import Images, Mirror
from torchmmc.moves.transition import Transition
from torchmmc.moves.user import UserEigenvalueMoves, UserMoves
from torchmmc.moves.valley import Valleys
from torchmmc.spaces.circle import MechanicsChains
from torchmmc.spaces.eigenvalues import EigenvalueChains
from torchmmc.spaces.matrices import MatrixChains
from torchmmc.targets.target import Target

Recipe = tuple[type[MatrixChains | EigenvalueChains | MechanicsChains], list[type[Transition]]]

_EXACT: list[type[Transition]] = [Clusters, Hops, UserEigenvalueMoves, Jumps]

STEERED = ("hmc_c", "cluster", "eigen")  # the search may choose where their chains start and jump

RECIPES: dict[str, Recipe] = {
    "hmc_c": (
        MatrixChains,
        [MirroredHmc, UserMoves, TunedCadence, Images, JointFlips, Valleys, EigenvalueHmc, *_EXACT],
    ),
    "hmc": (MatrixChains, [Hmc, UserMoves, UserEigenvalueMoves]),
    "hmc_c_paper": (MatrixChains, [Hmc, UserMoves, Cadence, PaperClusters, UserEigenvalueMoves]),
    "hmc_flip": (MatrixChains, [Hmc, UserMoves, Cadence, Flips, UserEigenvalueMoves]),
    "cluster": (EigenvalueChains, [UserMoves, Cadence, Clusters, ManyHops, *_EXACT[2:], Mirror]),
    "eigen": (EigenvalueChains, [MirroredHmc, UserMoves, TunedCadence, *_EXACT]),
}

_IN_TIME: list[type[Transition]] = [WhitenedHmc, UserMoves, Angles, UserEigenvalueMoves]
_MECHANICS: dict[str, Recipe] = {
    "hmc_c": (MechanicsChains, [*_IN_TIME, MechanicsImages]),
    "hmc": (MechanicsChains, _IN_TIME),
}


def recipe(name: str, kind: type[Target]) -> Recipe:
    if kind.has_time and name not in _MECHANICS:
        raise InputError(f"sampler={name} does not serve a Mechanics; use sampler=hmc_c or hmc")
    return (_MECHANICS if kind.has_time else RECIPES)[name]
