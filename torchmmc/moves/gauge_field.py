"""HMC on the gauge field as a whole matrix A, at fixed matrices. The links are exp(iA/sites).

A background pins the angles close together, and the smooth modes of A far less than the rough ones.
Moves of its eigenvalues and of its eigenvectors in turn then take about N² rounds. The trajectory
follows the kinetic term with the links to first order in A, and the accept test is exact.
"""

import torch
from torch import Tensor

from torchmmc.backends.metropolis import Outcome
from torchmmc.chains.chains import Chains
from torchmmc.hermitian import eigh, pack, per_chain, squared_norm, torque, trace, unpack
from torchmmc.moves.effective_masses import circle_of
from torchmmc.randomness import normal, uniform
from torchmmc.spaces.repulsion import log_repulsion
from torchmmc.spaces.time_lattice import DERIVATIVES, modes_of, with_mean_of

_WIDEST = 2.0  # the spread of the angles, up to which the first order is of use
_STEPS = 16
_OVERFLOWN = 1e6
_STEP = 2.0  # over √N and the highest frequency; the error of the energy is then below one


def _are_pinned(angles: Tensor) -> Tensor:
    return angles[:, -1] - angles[:, 0] < _WIDEST


def as_a_matrix(chains: Chains, generator: torch.Generator) -> Outcome:
    """Make one trajectory, and change the gauge so that A is diagonal again."""
    space, old = circle_of(chains), chains.state
    if not _are_pinned(old.angles).any():
        return Outcome("field", 0 * old.energy, _are_pinned(old.angles))
    lattice, n, narrowing = space.lattice, space.N, space.whitening(old).narrowing
    x = unpack(modes_of(old.coordinates / narrowing))
    x = x - (trace(x) / n)[..., None, None] * space.identity
    # DX = free + i[A, held]
    terms = [c * x.roll(-k, 1) for k, c in enumerate(DERIVATIVES[lattice.derivative])]
    weighted = [k / lattice.sites * term for k, term in enumerate(terms)]
    free, held = (torch.stack(each).sum(0).flatten(1, 2) for each in (terms, weighted))
    held = held if old.path is None else per_chain(old.path, held) * held

    def force(field: Tensor) -> Tensor:
        turned = 1j * field[:, None] @ held
        return n / lattice.spacing * torque(held, free + turned + turned.mH)

    highest = (4 / lattice.spacing * squared_norm(held).sum(1)).sqrt()
    size = min(_STEP / n**0.5, 0.5) * (0.5 + uniform(generator, (len(x),))) / highest
    size, field = size.clamp(max=_WIDEST / _STEPS)[:, None, None], torch.diag_embed(old.angles + 0j)
    first = unpack(normal(generator, field.shape))
    momentum = first - size / 2 * force(field)
    for left in reversed(range(_STEPS)):
        field = field + size * momentum
        momentum = momentum - size / (1 if left else 2) * force(field)
    angles, vectors = eigh(field.where(field.abs() < _OVERFLOWN, 0))
    angles, vectors = with_mean_of(old.angles, angles), vectors[:, None, None]
    matrices = pack(vectors.mH @ unpack(modes_of(old.coordinates)) @ vectors)
    new = space.changed(old, coordinates=modes_of(matrices), angles=angles)
    # A flat measure for A has the repulsion of a Hermitian matrix's eigenvalues.
    log_hastings = log_repulsion(old.angles) - log_repulsion(angles)
    log_hastings += (squared_norm(first) - squared_norm(momentum)) / 2
    allowed = _are_pinned(old.angles) & _are_pinned(angles)
    return chains.attempt("field", new, log_hastings.where(allowed, -torch.inf), generator)
