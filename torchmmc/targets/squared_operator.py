"""What pseudofermions need of an operator: a positive A with the determinant of M†M, nearly."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.kernels import lanczos
from torchmmc.backends.kernels.dirac import Dirac
from torchmmc.backends.kernels.machine import Machine
from torchmmc.backends.krylov import Krylov, asking, iterate
from torchmmc.backends.machines import Task
from torchmmc.data import Array
from torchmmc.hermitian import dot, per_chain
from torchmmc.targets.site_operator import SiteOperator

_USUAL_RUNS = 50  # of a machine in a solve, with the transforms between them
_NO_FORCE = lanczos.Force(np.zeros(0), np.zeros(0), np.zeros((0, 0, 0)), np.zeros((0, 0, 0)))


class Fractions(NamedTuple):
    """The function Σ r/(A + s), with ascending shifts s."""

    shifts: Array
    residues: Array


@dataclass(frozen=True)
class SquaredOperator(ABC):
    """A, for a batch of chains. Its vectors are real, (chains, entries).

    Attributes:
        x: (chains, sites, ...), the packed matrices.
        exponent: the power of |det M| in the weight.
        single: whether the user's operator may be in single precision.
    """

    local: SiteOperator
    x: Tensor
    exponent: float
    single: bool

    @property
    def entries(self) -> int:
        return 2 * self.x.shape[1] * math.prod(self.local.fermions.shape)

    def part(self, rows: slice) -> Self:
        """The operator of some of the chains."""
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        changes: dict[str, Any] = {k: v[rows] for k, v in own.items() if isinstance(v, Tensor)}
        return replace(self, **changes)

    @abstractmethod
    def __call__(self, vectors: Tensor) -> Tensor:
        """A times these vectors."""

    @abstractmethod
    def slopes_of_a_term(self, phi: Tensor, chi: Tensor, shift: float) -> list[Tensor]:
        """The gradients of φ†(A + shift)⁻¹φ by torch, from the solution χ. See `slopes`."""

    @abstractmethod
    def _operands(self) -> Tensor:
        """The `free` parts, as the kernel takes them."""

    @abstractmethod
    def _room(self, machines: list[Machine], sizes: list[int]) -> Dirac:
        """The kernel's memory."""

    @property
    @abstractmethod
    def _sites(self) -> int:
        """How many of a kernel's lanes one chain fills, or zero if chains share them."""

    def krylov(self, b: Tensor, tolerance: float, most: int, keeps: bool = True) -> Krylov:
        """The space in which A x = b is solved. See `asking`."""
        asked = asking(b.view(*self.x.shape[:2], -1), tolerance, most, 0.0, keeps)
        if self.local.machines(self.single):
            self._by_kernel(asked, _NO_FORCE)
        else:
            iterate(self, asked)
        return Krylov(b, asked)

    def slopes(
        self, phi: Tensor, fractions: Fractions, tolerance: float, most: int
    ) -> list[Tensor]:
        """The gradient of φ†f(A)φ, which is −2 Σ r Re (MWχ)† d(MW) χ for the solutions χ.

        Its two parts are by the packed matrices and by the `free` parts, each (chains, sites, ·).
        """
        in_kernel, (shifts, residues) = bool(self.local.machines(self.single)), fractions
        asked = asking(phi.view(*self.x.shape[:2], -1), tolerance, most, shifts[0], not in_kernel)
        if in_kernel:
            found = [np.empty_like(own) for own in self._for_kernels]
            self._by_kernel(asked, lanczos.Force(shifts, residues, *found))
            squares = dot(phi, phi)
            return [per_chain(squares, own) * own for own in map(torch.from_numpy, found)]
        iterate(self, asked)
        solutions = Krylov(phi, asked).applied(lambda x: 1 / (x + shifts[:, None])).unbind(1)
        return summed(
            [residue * each for each in self.slopes_of_a_term(phi, chi, shift)]
            for chi, shift, residue in zip(solutions, *map(list, fractions), strict=True)
        )

    @cached_property
    def _for_kernels(self) -> lanczos.Operands:
        own = self.x.flatten(2), self._operands()
        return lanczos.Operands._make(each.contiguous().numpy() for each in own)

    def _by_kernel(self, asked: lanczos.Iteration, force: lanczos.Force) -> None:
        machines, owners = self.local.machines(self.single), itertools.count()
        given, rooms = self._for_kernels, self.local.rooms
        asked = asked._replace(b=asked.b.numpy(), basis=asked.basis.numpy())

        def prepare(rows: slice, lanes: int) -> Task:
            if (key := (owner := next(owners), lanes, self.single)) not in rooms:
                sizes = [each.shape[2] for each in (given.x, given.free, asked.b)]
                rooms[key] = self._room([each.machine(owner, lanes) for each in machines], sizes)
            own = rooms[key], given, asked, force, (rows.start, rows.stop)
            return partial(lanczos.iterate, *own)

        machines[0].share_out(prepare, len(self.x), _USUAL_RUNS, self._sites)


def summed(parts: Iterable[Iterable[Tensor]]) -> list[Tensor]:
    """The sums of the first tensors of all parts, of the second ones, and so on."""
    return [sum(others, first) for first, *others in zip(*parts, strict=True)]
