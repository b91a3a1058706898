"""What a move is: a proposal and its log Hastings factor. The accept test is shared."""

from typing import Any

import torch
from torch import Tensor

from torchmmc.errors import InputError
from torchmmc.spaces.base import Space
from torchmmc.spaces.landscape import Landscape


class Move:
    """A move of the matrices. Subclass it and write `propose`.

    Its acceptance rate is reported under `name`.
    """

    name = "custom"
    _trusted = False  # spares the check that proposals are Hermitian, which waits for the host

    def propose(self, phi: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Return Hermitian matrices shaped like `phi`, and log q(back)/q(forth) (chains,).

        The ratio includes any Jacobian. Draw random numbers from `generator` alone.
        """
        raise NotImplementedError("a Move must define propose(self, phi, generator)")


class EigenvalueMove:
    """A move of one matrix's eigenvalues at fixed eigenvectors. Subclass it and write `propose`.

    Its acceptance rate is reported under `name`.
    """

    name = "custom"
    _keeps_vectors = True  # if not, a trace action draws new eigenvectors, which is cheaper

    def propose(self, eigenvalues: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Return new eigenvalues (chains, N), and log q(back)/q(forth) (chains,).

        The ratio includes any Jacobian but not the repulsion, which the accept test adds. The
        eigenvalues come in any order, so the proposal must treat all positions alike.
        """
        raise NotImplementedError("an EigenvalueMove must define propose(self, eigenvalues, ...)")

    def _propose_on(
        self, landscape: Landscape, eigenvalues: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """What the sampler calls; a move that looks ahead at the action overrides it."""
        return self.propose(eigenvalues, generator)


def checked_proposal(
    move: Move | EigenvalueMove, before: Tensor, result: Any
) -> tuple[Tensor, Tensor]:
    name = f"{type(move).__name__}.propose"
    shapes = [getattr(x, "shape", None) for x in result] if isinstance(result, tuple | list) else []
    if shapes != [before.shape, before.shape[:1]] or not isinstance(result[0], Tensor):
        raise InputError(
            f"{name} must return a tensor of shape {tuple(before.shape)} "
            f"and a log Hastings factor of shape ({len(before)},)"
        )
    after, log = result[0], torch.as_tensor(result[1], device=before.device)
    if log.is_complex() or (after.is_complex() and not before.is_complex()):
        what = "log Hastings factor" if log.is_complex() else "spectrum"
        raise InputError(f"{name} returns a complex {what}; return its .real")
    return after.to(before.dtype), log


def matrix_proposal(
    move: Move, space: Space, phi: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """What the move proposes, without its rounding away from the space."""
    proposed, log_hastings = checked_proposal(move, phi, move.propose(phi.clone(), generator))
    nearest = space.nearest(proposed)
    if not move._trusted and ((nearest - proposed).abs() > 1e-4 * proposed.abs().max()).any():
        raise InputError(f"{type(move).__name__}.propose must return Hermitian matrices")
    return nearest, log_hastings
