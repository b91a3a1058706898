"""The continuous symmetries of an action, other than all of U(N), found from its force.

X_a → Σ_b exp(A)_ab exp(iT) X_b exp(−iT) is a symmetry if its Noether charge, which is linear in
T and A, vanishes at every X. So the generators are the null space of the charges at many X.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchmmc.hermitian import pack, per_chain, torque, unpack
from torchmmc.randomness import normal

LARGEST_N = 56  # the null space costs N⁶
_MOST_MIXED = 24  # matrices; of more, only the rotations of two at a time are tried
_NULL = 0.1  # the mean square of a charge that vanishes
_SLIGHT = 0.3  # a turn that changes S by less still makes a good proposal
_MOST = 64
_BATCH = 32


@dataclass(frozen=True)
class Rotations:
    """The generators of X_a → exp(iT) exp(A)_ab X_b exp(−iT) that leave S alone.

    Attributes:
        colours, flavours: the generators, T packed (k, N, N) and A (k, M, M).
        complete: false if the matrices were too large to look for subgroups of U(N).
        unitary: whether all of U(N) is a symmetry besides, or nearly one.
    """

    colours: Tensor
    flavours: Tensor
    complete: bool = True
    unitary: bool = False

    @classmethod
    def found(
        cls, gradient: Callable[[Tensor], Tensor], typical: Tensor, colours: bool = True
    ) -> Self:
        """Find the generators at and around some packed matrices.

        Without `colours`, T = 0 and A is exact.
        """
        n, generator = typical.shape[-1], torch.Generator(typical.device).manual_seed(0)
        shape = count, _, _ = (typical[0].numel() // n**2, n, n)
        spreads = per_chain(typical.flatten(1).std(1), typical)

        def charges(rows: Tensor, noise: float) -> tuple[Tensor, Tensor]:
            """The change of S under each generator.

            The unit is a change of S that is slight, or only rounding.
            """
            x = typical[rows] + noise * spreads[rows] * normal(generator, typical[rows].shape)
            x, g = (v.double().view(len(rows), *shape) for v in (x, gradient(x).nan_to_num()))
            rounding = 1e-5 / n * x.flatten(1).norm(dim=1) * g.flatten(1).norm(dim=1)
            unit = (rounding + (_SLIGHT / n**0.5 if colours else 1e-300))[:, None, None]
            overlap = x.flatten(2) @ g.flatten(2).mT
            return pack(torque(unpack(x), unpack(g))) / unit, (overlap - overlap.mT) / unit

        each = torch.arange(len(typical), device=typical.device)
        first = [charges(each, 0), charges(each.repeat(4)[: max(len(each), 4)], 0.5)]
        wanted = colours and any(bool(part[0].flatten(1).std(1).max() > 1) for part in first)
        complete = not wanted or n <= LARGEST_N
        searched = n**2 if wanted and complete else 0
        mixed = count**2 * (count <= _MOST_MIXED)
        rows = torch.arange(_BATCH + int(1.2 * (searched + mixed)), device=typical.device)
        parts = [*first, *(charges(batch % len(each), 0.5) for batch in rows.split(_BATCH))]
        colour, flavour = (torch.cat(part).flatten(1) for part in zip(*parts, strict=True))
        # The identity and symmetric A rotate nothing: give them charges too.
        colour[:, :: n + 1] += 100 * normal(generator, (len(colour), 1))
        noise = 100 * normal(generator, (len(colour), count, count))
        masked = flavour + (noise + noise.mT).flatten(1)
        rows = torch.cat([colour[:, :searched], masked[:, :mixed]], 1)
        squares, vectors = torch.linalg.eigh(rows.T @ rows / len(rows))
        null = vectors.T[squares < _NULL][:_MOST]
        turns, flavours = null.new_zeros(len(null), n**2), null.new_zeros(len(null), count**2)
        turns[:, :searched], flavours[:, :mixed] = null[:, :searched], null[:, searched:]
        if not mixed:
            pairs = _in_pairs(flavour.view(-1, count, count), generator)
            turns = torch.cat([turns, turns.new_zeros(len(pairs), n**2)])
            flavours = torch.cat([flavours, pairs])
        flavours = flavours.view(-1, count, count)
        turns, flavours = turns.view(-1, n, n), (flavours - flavours.mT) / 2
        return cls(turns, flavours, complete, colours and not wanted)

    def __len__(self) -> int:
        return len(self.colours)

    def elements(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        """exp(iT) and exp(A) for each row of angles (·, k)."""
        colour, flavour = (torch.tensordot(angles, g, 1) for g in (self.colours, self.flavours))
        return torch.linalg.matrix_exp(1j * unpack(colour)), torch.linalg.matrix_exp(flavour)

    def turned(self, packed: Tensor, unitary: Tensor, mixing: Tensor) -> Tensor:
        """Packed matrices, of one chain or of many, turned by each of the elements."""
        u = unitary.unsqueeze(1)
        x = pack(u @ unpack(packed.view(-1, mixing.shape[-1], *packed.shape[-2:])) @ u.mH)
        return (mixing @ x.flatten(2)).view(-1, *packed.shape[1:])


def _in_pairs(charges: Tensor, generator: torch.Generator) -> Tensor:
    """(k, M²): random sums of those rotations of two matrices whose charge vanishes."""
    holds = (2 * charges.square().mean(0) < _NULL).triu(1)
    sums = normal(generator, (min(int(holds.sum()), _MOST), *holds.shape)) * holds
    return (sums - sums.mT).flatten(1) / (2 * holds.sum()).sqrt()
