"""Finding the symmetries of an action on the draws of its vacua, and checking them on more."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmmc.hermitian import pack, random_unitary, unpack
from torchmmc.randomness import normal
from torchmmc.targets.rotations import Rotations
from torchmmc.targets.symmetries import Symmetries
from torchmmc.targets.target import Target
from torchmmc.vacua.symmetry import Symmetry

_TURNS = 4  # random elements that test a continuous group
_PASSABLE = 3.0  # a mean change of S under a large turn, over which chains still pass
_MOST_DRAWS = 32  # at which symmetries are sought; later ones only check them
_NO_TURN, _NULL = 1e-3, 3e-5  # below these, generators and an eigenvalue are only rounding


def groups(target: Target, symmetry: Symmetry) -> tuple[Symmetries, Rotations]:
    elements, colours, flavours = map(
        target.space.identity.new_tensor, (symmetry.elements, symmetry.colours, symmetry.flavours)
    )
    return Symmetries(elements), Rotations(colours, flavours, symmetry.complete, symmetry.unitary)


def symmetry_of(target: Target, draws: Tensor) -> Symmetry:
    """The symmetry of an action.

    It holds at the first few of these packed draws, and its discrete part at the probes too.
    """
    draws = draws[:_MOST_DRAWS]
    probes = torch.cat([pack(target.finite_probes), draws])
    group = target.traits.symmetries
    if target.traits.discrete:
        group = Symmetries.found(target.fast_energy, probes, target.space.count)
    turns = Rotations.found(target.fast_gradient, draws)
    if not _turns_hold(target, turns, draws):
        turns = replace(turns, colours=turns.colours[:0], flavours=turns.flavours[:0])
        turns = replace(turns, unitary=turns.unitary and _turns_hold(target, turns, draws))
    commutant = _commutant(turns, target.space.identity)
    return Symmetry(
        elements=group.elements.cpu().numpy(),
        colours=turns.colours.cpu().numpy(),
        flavours=turns.flavours.cpu().numpy(),
        complete=turns.complete,
        unitary=turns.unitary,
        commutant=None if commutant is None else commutant.cpu().numpy(),
    )


def holds(target: Target, symmetry: Symmetry, draws: Tensor) -> bool:
    group, turns = groups(target, symmetry)
    return group.hold_at(target.fast_energy, draws) and _turns_hold(target, turns, draws)


def _turns_hold(target: Target, turns: Rotations, draws: Tensor) -> bool:
    generator, n = torch.Generator(draws.device).manual_seed(0), target.N
    if not (len(turns) or turns.unitary):
        return True
    unitaries, mixings = turns.elements(n**0.5 * normal(generator, (_TURNS, len(turns))))
    unitaries = random_unitary(generator, (_TURNS, n, n)) if turns.unitary else unitaries
    pairs = zip(unitaries.split(1), mixings.split(1), strict=True)
    turned = torch.stack([target.fast_energy(turns.turned(draws, *pair)) for pair in pairs])
    return bool(((turned - target.fast_energy(draws)).abs().mean(0) < _PASSABLE).all())


def _commutant(turns: Rotations, identity: Tensor) -> Tensor | None:
    """The matrices that commute with all continuous symmetries.

    What commutes with a few random generators commutes with all.
    """
    n = len(identity)
    if turns.unitary or not turns.complete:
        return identity.view(1, -1) / n**0.5
    if not (turns.colours.square().sum() > _NO_TURN):
        return None
    weights = normal(torch.Generator(identity.device).manual_seed(0), (3, len(turns)))
    basis = unpack(identity.new_ones(n**2).diag().view(-1, n, n))
    squares = identity.new_zeros(n**2, n**2)
    for generator in unpack(torch.tensordot(weights, turns.colours, 1)):
        changes = pack(1j * (generator @ basis - basis @ generator)).flatten(1)
        squares.addmm_(changes, changes.T)
    values, vectors = torch.linalg.eigh(squares)
    return vectors.T[values < _NULL * values[-1]]
