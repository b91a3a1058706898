"""The named samplers of each space: their transitions, in the order of a step."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, singledispatch
from typing import Any, cast

from torchmmc.chains.proposals import EigenvalueMove, Move
from torchmmc.errors import InputError
from torchmmc.moves.angles import Angles
from torchmmc.moves.cadence import Cadence, TunedCadence
from torchmmc.moves.cluster_scan import Clusters, PaperClusters
from torchmmc.moves.eigenvalue_hmc import EigenvalueHmc
from torchmmc.moves.fermion_hmc import FermionHmc, MassBesideFermions
from torchmmc.moves.flip import Flips
from torchmmc.moves.hmc import Hmc
from torchmmc.moves.hop import Hops, ManyHops
from torchmmc.moves.joint_flip import JointFlips
from torchmmc.moves.jump import JoinedJumps, Jumps
from torchmmc.moves.masses import EigenvalueMass, FreeFieldMass, MatrixMass, OwnMass
from torchmmc.moves.mirror import Images, Mirror
from torchmmc.moves.softening import Softening
from torchmmc.moves.transition import Transition
from torchmmc.moves.user import UserEigenvalueMoves, UserMoves
from torchmmc.moves.valley import Valleys
from torchmmc.spaces.base import Space
from torchmmc.spaces.circle import Circle
from torchmmc.spaces.matrices import Hermitian
from torchmmc.targets.target import Target

STEERED = ("hmc_c", "cluster", "eigen")  # the search may choose where their chains start and jump


@dataclass(frozen=True)
class Recipe:
    """One sampler.

    Attributes:
        masses, mirrors: how its HMC gets a mass, and whether it tosses for Φ → −Φ.
        reduced: whether its chains hold only the eigenvalues.
        refusals: for each kind of move that a user may not add, the reason.
        advice: what it has to say of a target, with the level at which to log that.
    """

    transitions: Sequence[type[Transition]]
    masses: type[OwnMass] = OwnMass
    mirrors: bool = False
    reduced: bool = False
    refusals: Mapping[type, str] = field(default_factory=dict)
    advice: Callable[[Target], Iterable[tuple[int, str]]] = lambda target: ()

    def target_of_chains(self, target: Target) -> Target:
        return cast(Target, target.reduced) if self.reduced else target


@singledispatch
def recipes(space: Space) -> dict[str, Recipe]:
    """A space's samplers by name. Any space gets plain HMC, and one with more registers them."""
    return dict.fromkeys(("hmc_c", "hmc"), Recipe([Hmc, UserMoves, UserEigenvalueMoves]))


def _if_invariant(target: Target) -> Iterator[tuple[int, str]]:
    plain = target.action.matrices is None and not any(target.action.traceless)
    if plain and not (target.reduced or target.has_a_phase) and target.traits.invariant:
        yield (
            logging.WARNING,
            (
                "this action is U(N)-invariant: as a torchmmc.EigenvalueAction or TraceAction it "
                "would get sampler=eigen and a far quicker search"
            ),
        )


def _if_spectral(target: Target) -> Iterator[tuple[int, str]]:
    yield from _if_invariant(target)
    if target.reduced:
        yield (
            logging.INFO,
            "S sees only the eigenvalues: sampler=eigen gives the same results much faster",
        )


_HMC: list[type[Transition]] = [Hmc, Softening, UserMoves]
_EXACT: list[type[Transition]] = [Clusters, Hops, UserEigenvalueMoves]
_plain = partial(Recipe, masses=MatrixMass, advice=_if_invariant)
_of_eigenvalues = partial(
    Recipe, reduced=True, refusals={Move: "has no matrices for a Move; use sampler=hmc_c"}
)
OF_MATRICES = {
    "hmc_c": Recipe(
        [*_HMC, TunedCadence, Images, JointFlips, Valleys, EigenvalueHmc, *_EXACT, Jumps],
        MatrixMass,
        mirrors=True,
        advice=_if_spectral,
    ),
    "hmc": _plain([*_HMC, UserEigenvalueMoves]),
    "hmc_c_paper": _plain([*_HMC, Cadence, PaperClusters, UserEigenvalueMoves]),
    "hmc_flip": _plain([*_HMC, Cadence, Flips, UserEigenvalueMoves]),
    "cluster": _of_eigenvalues([Cadence, Clusters, ManyHops, UserEigenvalueMoves, Jumps, Mirror]),
    "eigen": _of_eigenvalues(
        [Hmc, JoinedJumps, TunedCadence, *_EXACT], EigenvalueMass, mirrors=True
    ),
}


@recipes.register
def _of_matrices(space: Hermitian) -> dict[str, Recipe]:
    return OF_MATRICES


@recipes.register
def _on_a_circle(space: Circle) -> dict[str, Recipe]:
    if space.has_fermions:
        refusals: dict[type, str] = {object: "takes no moves of yours beside fermions in time"}
        return dict.fromkeys(
            ("hmc_c", "hmc"), Recipe([FermionHmc], MassBesideFermions, refusals=refusals)
        )
    plain = Recipe([Hmc, UserMoves, Angles, UserEigenvalueMoves], FreeFieldMass)
    if not space.lattice.gauged:
        reason = "lets an EigenvalueMove move a Mechanics' angles, and this one is ungauged"
        plain = Recipe([Hmc, UserMoves], FreeFieldMass, refusals={EigenvalueMove: reason})
    return {"hmc_c": replace(plain, transitions=[*plain.transitions, Images]), "hmc": plain}


def recipe(name: str, target: Target, moves: Sequence[Any] = ()) -> Recipe:
    """The sampler of this name. It refuses a target or a user's move that it cannot serve."""
    known, model = recipes(target.space), type(target.action).__name__
    if name not in known:
        raise InputError(f"sampler={name} does not serve {model}; use sampler={' or '.join(known)}")
    if known[name].reduced and not target.reduced:
        raise InputError(
            f"sampler={name} moves only eigenvalues, so it needs a real TraceAction or "
            f"EigenvalueAction, and {model} is neither; use sampler=hmc_c"
        )
    for move in moves:
        if not isinstance(move, Move | EigenvalueMove):
            raise InputError(f"moves must be torchmmc.Move or EigenvalueMove objects, not {move!r}")
        for kind, reason in known[name].refusals.items():
            if isinstance(move, kind):
                raise InputError(f"sampler={name} {reason}")
    return known[name]
