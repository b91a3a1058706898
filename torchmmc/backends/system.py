"""What a back end is asked for, and what it answers. All of it is plain data.

A `System` is a Hamiltonian on real coordinates. A `Plan` asks for steps of HMC under it, and
`Steps` is what happened. A `Backend` makes them: in torch, or in kernels on a CPU or a GPU.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.backends.integrators import Integrator
from torchmmc.backends.kernels.angles import Pairs
from torchmmc.backends.kernels.modes import Grid
from torchmmc.backends.masses import Mass
from torchmmc.backends.metropolis import Outcome
from torchmmc.data import Array
from torchmmc.hermitian import dot, per_chain

Function = Callable[[Tensor], Tensor]
Table = TypeVar("Table")

# Each trajectory's step size varies by this share, against resonances. One in sixteen is a quarter
# as large, which frees a chain from a corner that is stiffer than the rest.
STEP_JITTER = 0.15, 1 / 16, 0.25
DIVERGENCE = 1000.0  # a ΔH beyond this is no integration error but a blow-up


@dataclass(frozen=True)
class Spring:
    """A further energy λ (x − C)ᵀM(x − C)/2, with each chain's `stiffness` λ and `centre` C."""

    stiffness: Tensor
    centre: Tensor

    def gradient(self, mass: Mass, x: Tensor) -> Tensor:
        """The spring's gradient, for all chains or for the first few."""
        return per_chain(self.stiffness[: len(x)], x) * mass.times(x - self.centre[: len(x)])

    def energy(self, mass: Mass, x: Tensor) -> Tensor:
        return dot(x - self.centre[: len(x)], self.gradient(mass, x)) / 2


@dataclass(frozen=True)
class InTime:
    """What kernels must know of coordinates that are the modes of a thermal circle.

    The program is then the potential of one site. The rest is as in `spaces/whitening.py`.
    """

    grid: Callable[[], Grid]
    angles: Tensor
    mass_terms: Tensor
    path: Tensor | None
    spring: float


class Auxiliary(Protocol):
    """Further variables that are drawn for one trajectory, and give it a cheaper force."""

    def gradient(self, x: Tensor) -> Tensor:
        """What the kicks follow, for all chains or for the first few."""

    def changes(self, end: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the energy that has this gradient, and of the variables' log density given x."""


Draw = Callable[[Tensor, torch.Generator], Auxiliary]


@dataclass(frozen=True)
class System:
    """The density exp(−(energy + spring)/temperature), and how trajectories move in it.

    Attributes:
        gradient: what the kicks follow. A back end with a program has its own copy of both.
        mirror: if not zero, a coin decides on Φ → −Φ before each trajectory, and another after it.
            The way back swaps the coins, so the accept test makes this exact for any action. With
            1 the coordinates are negated, and with −1 they are also put in reverse order.
        draw: it gives an `Auxiliary` at the start of a trajectory. Only torch's back end takes one.
    """

    energy: Function
    gradient: Function
    mass: Mass
    integrator: Integrator
    backend: "Backend"
    mirror: int = 0
    spring: Spring | None = None
    temperature: float = 1.0
    in_time: InTime | None = None
    draw: Draw | None = None

    def drawn(self, x: Tensor, generator: torch.Generator) -> tuple[Self, Auxiliary | None]:
        """The system for one trajectory from here."""
        own = self.draw(x, generator) if self.draw else None
        return replace(self, gradient=own.gradient) if own else self, own


@dataclass(frozen=True)
class ImageTable:
    """In every `interval`-th step, try a random one of these `Symmetries.elements`."""

    elements: Tensor
    interval: int

    @property
    def numbers(self) -> Tensor:
        """(G, M + 1): for each matrix, the signed number from 1 of the one that it becomes.

        The last column is −1 if all are transposed.
        """
        elements = self.elements
        return (elements @ elements.new_tensor([*range(1, elements.shape[1]), 1])).long()


@dataclass(frozen=True)
class JumpTable:
    """After each trajectory, try a jump between the minima of the mass, with these chances."""

    log_chances: Tensor


@dataclass(frozen=True)
class AngleTable:
    """After each trajectory, move the angles of a thermal circle as `moves/angles.py` does.

    Attributes:
        free: the action of the angles in a free model, for each chain.
        widths: (chains, 2), of the updates at fixed matrices and at fixed coordinates.
        sweeps: the number of updates at fixed matrices.
        updates, tests: those at fixed coordinates before an accept test, and how many tests.
    """

    free: Pairs
    widths: Array
    updates: NDArray[np.int64]
    sweeps: int
    tests: int


@dataclass
class Doubts:
    """For each chain, the proposal that a program spoke most against since it was last checked."""

    refused: Tensor
    worst: Tensor
    steps: int = 0


@dataclass(frozen=True)
class Plan:
    """Steps of HMC, numbered from `first`.

    Attributes:
        sizes: (chains,), the step sizes before their jitter.
        lengths: the integrator's steps in each trajectory: (time,), or (chains, time) descending.
        key: with the numbers of a step and a chain, it fixes a kernel's random numbers. Without
            one, they come from the generator.
        tables: further moves to make in each step, if the back end `joins` them.
        meanwhile: work for the calling thread, while others make the steps.
    """

    system: System
    sizes: Tensor
    lengths: NDArray[np.int64]
    first: int = 0
    key: int | None = None
    tables: Sequence[Any] = ()
    meanwhile: Callable[[], None] | None = None
    doubts: Doubts | None = None

    def table(self, kind: type[Table]) -> Table | None:
        return next((each for each in self.tables if isinstance(each, kind)), None)


@dataclass(frozen=True)
class Steps:
    """What happened in some steps of HMC.

    Each tensor has a row for each of the `length` steps of one chain, and then for the next.

    Attributes:
        visited, energy: the coordinates after the step, and their energy without a spring.
        outcomes: the trajectory's, and those of the further moves. The first has the start, and
            the end of the last trajectory.
        end, error, kinetic: the energy at the end of the trajectory, ΔH, and the rest of ΔH.
        part, angles: from kernels, the term of the energy that a space keeps apart, and the angles.
    """

    length: int
    visited: Tensor
    energy: Tensor
    outcomes: list[Outcome]
    end: Tensor
    error: Tensor
    kinetic: Tensor
    part: Tensor | None = None
    angles: Tensor | None = None

    @property
    def hmc(self) -> Outcome:
        return self.outcomes[0]

    @property
    def overflowed(self) -> Tensor:
        return ~(self.kinetic < DIVERGENCE**4)

    @property
    def diverged(self) -> Tensor:
        """Which trajectories blew up. A calm one that ends at zero weight has met a wall."""
        error = torch.where((self.end - self.end).isnan(), self.kinetic / DIVERGENCE, self.error)
        return error.nan_to_num(math.inf, neginf=math.inf) > DIVERGENCE

    @property
    def stopped(self) -> Tensor:
        """Which trajectories have ended beyond a wall."""
        return ~(self.end.isfinite() | self.diverged)

    def stats(self, has_walls: bool) -> dict[str, Tensor]:
        """What a run keeps of each trajectory."""
        # Close to a wall the force may be singular, and a kick from it is no fault of the step.
        diverging, escaped = self.overflowed if has_walls else self.diverged, self.hmc.escaped
        diverging = diverging if escaped is None else diverging & ~escaped
        return {"accepted": self.hmc.accepted, "diverging": diverging, "energy_error": self.error}


class Backend(Protocol):
    """What runs HMC.

    Attributes:
        joins: whether one call can make many steps, with the moves of a plan's tables.
        most_visited: how many numbers the coordinates after all steps of a call may be.
        measures_at_once: whether steps are best measured before the next are begun, since the
            measuring would wait for those.
    """

    joins: bool
    most_visited: int
    measures_at_once: bool

    def trajectory(
        self, system: System, position: Tensor, momentum: Tensor, sizes: Tensor, steps: Any
    ) -> tuple[Tensor, Tensor]:
        """The end of a trajectory, with no accept test. `steps` may descend along the chains."""

    def steps(
        self, plan: Plan, start: Tensor, energy: Tensor, part: Tensor, generator: torch.Generator
    ) -> Steps:
        """Make the plan's steps from these coordinates.

        They come with their energy, and with the `part` of it that is kept apart.
        """

    def seconds(self, points: int) -> float | None:
        """About what the forces at so many points take, if that is known. It is never a timing."""


def one_step(
    system: System,
    start: Tensor,
    energy: Tensor,
    sizes: Any,
    length: Any,
    generator: torch.Generator,
) -> Steps:
    """One trajectory with its test. The size and the length may differ between the chains."""
    sizes = torch.as_tensor(sizes, dtype=torch.float64, device=start.device).expand(len(start))
    plan = Plan(system, sizes, np.array(length)[..., None])
    return system.backend.steps(plan, start, energy, energy, generator)


def mirrored(coordinates: Tensor, mirror: int) -> Tensor:
    """The coordinates of −Φ, for the `mirror` of a `System`."""
    return -coordinates.flip(-1) if mirror < 0 else -coordinates
