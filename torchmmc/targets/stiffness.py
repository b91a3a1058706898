"""A mass matrix learned from the action: Fourier acceleration, with nothing declared.

K is the Hessian of S at a multiple of the identity, where no symmetry is broken. So it shows the
directions that the action itself makes stiff, whichever way the chains have turned. Each mode of K
then gets the mean curvature that the chains feel along modes of about its eigenvalue.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array
from torch import Tensor

from torchmmc.backends.blocks import Blocks, dense_blocks, partition, probed
from torchmmc.backends.masses import BlockMass, DirectionMass, Mass
from torchmmc.data import Array
from torchmmc.hermitian import dot, per_chain
from torchmmc.machine import require_memory
from torchmmc.randomness import normal

Gradient = Callable[[Tensor], Tensor]

_DENSE = 1200  # up to this many coordinates, K may be one block
_WIDEST = 8  # beyond, a block has at most this many times M N
_BYTES, _MOST_BYTES = 72, 2**32  # for each entry of a block, and for all
_BATCH, _FIT_CHAINS = 16, 4
_BANDS = 2.0 ** np.arange(-2, 40, 2)  # edges, in units of the curvature of the softest modes
_WORTHWHILE = 2.0  # a smaller ratio of masses does not pay for applying them
_TRACE_MASSES = 16.0, 1e10  # the least ratio to a unit mass that pays, and the most that works


class Stiffness:
    """The Hessian K of S at a symmetric point, in blocks.

    Attributes:
        operator: the blocks of K.
        kind: "blocks", or "diagonal" if only that is kept.
    """

    def __init__(self, matrix: csr_array, origin: Tensor, kind: str) -> None:
        entries, self.count, self.kind = partition(matrix), len(origin), kind
        self.blocks = Blocks(torch.as_tensor(entries, device=origin.device), origin.numel())
        self.operator = origin.new_tensor(dense_blocks(matrix, entries))

    @classmethod
    def at(
        cls, gradient: Gradient, origin: Tensor, kind: str | None, always: bool = False
    ) -> Self | None:
        """The stiffness at a point.

        None if K is undefined at `origin` (M, N, N), or, unless `always`, if it is alike in all
        off-diagonal directions.

        Only its diagonal is kept if it is too dense or too large, unless a saved run names the
        `kind`. The memory that is free has no say, or one seed would give different draws.
        """
        size, random = origin.numel(), np.random.default_rng(0)
        flat = not origin.any() and not gradient(origin[None]).any()
        nudge = 1e-14 if flat else 1e-5

        def times(rows: Array) -> Array:
            parts = []
            for part in origin.new_tensor(rows).view(-1, *origin.shape).split(_BATCH):
                back = 0 if flat else gradient(origin - nudge * part)
                parts.append((gradient(origin + nudge * part) - back) / (nudge * (2 - flat)))
            return torch.cat(parts).flatten(1).cpu().numpy()

        one, other = random.normal(size=(2, *origin.shape)) * (1 - np.eye(origin.shape[-1]))
        rows = np.stack([one, other, one + other]).reshape(3, size)
        with np.errstate(all="ignore"):
            first, second, both = times(rows)
            scale, along = np.linalg.norm(first), first @ rows[0] / (rows[0] @ rows[0])
            linear = np.linalg.norm(first + second - both) < 1e-6 * scale
            uneven = np.linalg.norm(first - along * rows[0]) > 1e-3 * scale
            if not (linear and (uneven or always)):
                return None
        widest = size if size <= _DENSE else _WIDEST * size // origin.shape[-1]
        if kind != "diagonal" and (matrix := probed(times, size, widest)) is not None:
            count, width = partition(matrix).shape
            needed = _BYTES * count * width**2
            if kind == "blocks" or (width <= widest and needed < _MOST_BYTES):
                fix = (
                    "its mass needs that; set sampler.fourier_acceleration=false, or lower model.N"
                )
                require_memory(needed, origin.device, fix)
                return cls(matrix, origin, "blocks")
        signs = (random.choice([-1.0, 1.0], (_BATCH, size)) for _ in range(8))
        diagonal = np.mean([(rows * times(rows)).mean(0) for rows in signs], 0)
        return cls(csr_array(diags_array(diagonal)), origin, "diagonal")

    @cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        """Eigenvalues from the lowest, which is zero, and modes. The padding has −1 and none."""
        real = self.blocks.entries < self.blocks.size
        apart = 2 * self.operator.abs().sum(2).max()
        values, modes = torch.linalg.eigh(self.operator + torch.diag_embed(~real * apart))
        values = torch.where(real, values - values.min(), -1)  # the padding comes last in both
        return values, modes * real[:, None] * real[..., None]

    def knots(self, gradient: Gradient, position: Tensor, always: bool = False) -> Array:
        """(2, k): eigenvalues of K and their masses for these chains; none if a unit mass will do.

        `gradient` must be in double precision.
        """
        values, modes = self._spectrum
        x = position[:: max(len(position) // _FIT_CHAINS, 1)][:_FIT_CHAINS].double()
        generator, force = torch.Generator(x.device).manual_seed(0), gradient(x)
        nudge = 1e-6 * dot(x, x).sqrt().clamp(min=1e-6)

        def knot(band: Tensor) -> list[float]:
            noise = normal(generator, (*band.shape, len(x))).sign() * band[..., None]
            v = self.blocks.scattered(modes @ noise).view(x.shape) / band.sum().sqrt()
            curvatures = dot(gradient(x + per_chain(nudge, x) * v) - force, v) / nudge
            # On top of a barrier the curvature is negative, but its size still sets the pace.
            return [float(values[band].mean()), float(curvatures.abs().nanmean())]

        ranked = values[values >= 0].sort().values
        softest = knot((values >= 0) & (values <= 1e-6 * ranked[-1]))[1]
        bands = torch.bucketize(values, values.new_tensor([-0.5, *(softest * _BANDS)]))
        knots = np.array([knot(bands == k) for k in bands.unique().tolist() if k]).T
        if not (softest > 0 and (knots[1] > 0).all()):
            return np.zeros((2, 0))
        masses = np.sort(_interpolated(knots, ranked.cpu().numpy()))
        # A soft trace of each matrix alone is no reason.
        worthwhile = masses[-1] > _WORTHWHILE * masses[self.count]
        return knots if worthwhile or always else np.zeros((2, 0))

    def mass(self, knots: Array, fast_dtype: torch.dtype) -> Mass:
        values, modes = self._spectrum
        masses = values.new_tensor(_interpolated(knots, values.cpu().numpy()))
        return BlockMass(self.blocks, modes, masses, fast_dtype)


def _interpolated(knots: Array, values: Array) -> Array:
    """The masses: linear between the knots, level below them, and rising as K does above."""
    beyond = np.maximum(values - knots[0, -1], 0) * min(knots[1, -1] / (knots[0, -1] or 1), 1)
    return np.asarray(np.interp(values, *knots) + beyond)


class Masses:
    """The mass of a target's matrices.

    Attributes:
        saved_kind: the `kind` of the run that is being resumed.
    """

    saved_kind: str | None = None

    def __init__(self, target: Any, trivial: bool) -> None:
        """The mass is `trivial` for an action that sees only the eigenvalues."""
        self.target, self.trivial = target, trivial

    def _stacked_gradient(self, packed: Tensor) -> Tensor:
        gradient: Tensor = self.target.precise_gradient(packed.view(-1, *self.target.space.shape))
        return gradient.view(packed.shape)

    @cached_property
    def stiffness(self) -> Stiffness | None:
        """K at Φ = 0; or at Φ = 1, if that shows nothing and S depends on the eigenvectors."""
        space, kind, gradient = self.target.space, self.saved_kind, self._stacked_gradient
        if self.trivial or kind == "unit":
            return None
        one = space.identity.repeat(space.count, 1, 1)
        found = Stiffness.at(gradient, 0 * one, kind)
        if not (found or self.target.traits.invariant):
            found = Stiffness.at(gradient, one, kind)
        # A saved run may have a mass although its action is alike in all directions.
        return found or (Stiffness.at(gradient, 0 * one, kind, always=True) if kind else None)

    @property
    def kind(self) -> str:
        return self.stiffness.kind if self.stiffness else "unit"

    def knots(self, position: Tensor, always: bool = False) -> Array:
        """What `mass` needs to suit these chains, in a form that a checkpoint can hold."""
        if not self.stiffness:
            return np.zeros((2, 0))
        return self.stiffness.knots(self.target.precise_gradient, position, always)

    def of_traces(self, points: Tensor) -> float:
        """The mass at which the traces that the model lacks swing as fast as all else does here.

        Their weight has a fixed width, whatever the units of the matrices are.
        """
        if not any((target := self.target).action.traceless):
            return 1.0
        x = target.space.physical(points.double())
        shifts = target.space.physical(normal(torch.Generator(x.device).manual_seed(0), x.shape))
        shifts *= per_chain(1e-6 * (dot(x, x) / dot(shifts, shifts)).sqrt(), x)
        changes = target.precise_gradient(x + shifts) - target.precise_gradient(x)
        curvatures = (dot(changes, shifts) / dot(shifts, shifts)).abs()
        # Matrices that a wall holds are as stiff as their size says.
        ratio = target.N / curvatures.maximum(x[0].numel() / dot(x, x)).nanmedian()
        least, most = _TRACE_MASSES
        return float(ratio.clamp(1 / most, most)) if ratio > least or ratio < 1 / least else 1.0

    def mass(self, knots: Array, of_traces: float = 1.0) -> Mass:
        """The mass that the `knots` describe. Without any it is 1, but for those traces."""
        if found := self.stiffness if knots.size else None:
            return found.mass(knots, self.target.force_dtype)
        if of_traces == 1:
            return Mass()
        unit, flags = self.target.space.identity, self.target.action.traceless
        each = unit.new_ones(len(flags)).diag()[np.flatnonzero(flags)]
        rows = (each[..., None, None] * unit / len(unit) ** 0.5).flatten(1)
        return DirectionMass(Mass(), rows, rows.new_full((len(rows),), of_traces))
