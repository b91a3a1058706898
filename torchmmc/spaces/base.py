"""A space: what the variables of a model are, and how chains hold them.

One configuration has three forms. Users see complex N×N *matrices*. A *point* is the same in real
numbers, and is what terms, the search and files work on. The *coordinates* are those in which HMC
moves; in most spaces they are the point itself.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchmmc.backends.compiled import Runner
from torchmmc.backends.eager import EAGER
from torchmmc.backends.integrators import Integrator
from torchmmc.backends.masses import Mass
from torchmmc.backends.system import Function, Steps, System
from torchmmc.errors import InputError
from torchmmc.machine import CPU
from torchmmc.spaces.confinement import nearness
from torchmmc.spaces.landscape import Decomposition
from torchmmc.spaces.repulsion import log_repulsion
from torchmmc.spaces.state import State
from torchmmc.spaces.terms import Term, Terms
from torchmmc.spaces.traces import monomials
from torchmmc.spaces.well import Well

SCALARS = ("free_energy", "action", "m1", "m2", "m3", "m4", "abs_m1")  # that every run records


class Space(ABC):
    """The variables of a model, with all that chains need to hold, move and measure them.

    A new space writes the four abstract methods, and a curved one `motion` and `force` too.

    Attributes:
        count, shape: the number of the model's matrices, and the shape of one chain's.
        own_observables: the names of those that it adds to the standard ones.
        measures_action: whether the action's own observables are among those.
        joins_moves: whether a kernel may make the moves that join HMC's steps.
        sites: at how many points one chain needs the terms.
        log_volume: what log Z has beyond the log of the integral over the points.
    """

    own_observables: tuple[str, ...] = ()
    measures_action = False
    joins_moves = True
    sites = 1
    log_volume = 0.0

    def __init__(self, N: int, matrices: int | None, device: torch.device) -> None:
        self.N, self.count, self.device = N, matrices or 1, device
        self.shape: tuple[int, ...] = (N, N) if matrices is None else (matrices, N, N)

    # The variables.

    @abstractmethod
    def pack(self, phi: Tensor) -> Tensor:
        """The points of these matrices."""

    @abstractmethod
    def unpack(self, points: Tensor) -> Tensor:
        """The matrices at these points."""

    @abstractmethod
    def random(self, generator: torch.Generator, chains: int) -> Tensor:
        """Matrices of no special form, with eigenvalues of order one."""

    @abstractmethod
    def eigenvalues(self, state: State) -> Tensor:
        """The real, ascending eigenvalues (chains, count, N)."""

    @cached_property
    def identity(self) -> Tensor:
        return torch.eye(self.N, dtype=torch.float64, device=self.device)

    def pack_gradient(self, gradient: Tensor) -> Tensor:
        """The gradient by the points, from autograd's by the matrices."""
        return self.pack(gradient)

    def nearest(self, phi: Tensor) -> Tensor:
        """Matrices of the space, from ones that rounding has led out of it."""
        return phi

    def own_terms(self) -> list[Term]:
        """The terms that this space adds to any action."""
        return []

    def probes(self) -> Tensor:
        """Three fixed matrices on which to try an action, the same on every device."""
        return self.random(torch.Generator(CPU).manual_seed(0), 3).to(self.device)

    def other_probes(self, energy: Function) -> Iterator[Tensor]:
        """Further test matrices, for an `energy` that is not finite at the `probes`."""
        return iter(())

    def probes_from(self, phi: Tensor) -> Tensor:
        """Test matrices of this space, from a batch of those of one time."""
        return phi

    def physical(self, phi: Tensor) -> Tensor:
        """The matrices that the model is about, without what the chains add for their own ease."""
        return phi

    def shown(self, phi: Tensor) -> Tensor:
        """The matrices in the shape that a user's observable or move gets them in."""
        return phi

    def observed_by(self, function: Callable[..., Any]) -> Callable[[Tensor], Any]:
        """A user's observable as a function of the matrices. It gets a copy of its arguments."""
        return lambda phi: function(self.shown(phi).clone())

    def check(self) -> None:  # noqa: B027
        """Raise if a user's function that the space holds cannot be used."""

    def nearness(self, well: Well, points: Tensor) -> Tensor:
        """How near each point is to the walls of a well: 1 there, and less inside."""
        return nearness(well, self.physical(points))

    def one_site(self, points: Tensor) -> Tensor:
        """The points as the terms take them."""
        return points

    def at_sites(self, coordinates: Tensor, every: bool) -> Tensor:
        """The coordinates as a compiled program takes them: of every site, or of the first."""
        return coordinates

    @property
    def given_shapes(self) -> list[tuple[int, ...]]:
        """The shapes in which a user may give one chain's matrices, the fullest last."""
        return [self.shape]

    def from_given(self, phi: Tensor) -> Tensor:
        """Matrices of such a shape, or a batch of them, such that they broadcast to the chains'."""
        return phi

    @property
    def sizes(self) -> dict[str, int]:
        """By key, the lengths of the axes of the fullest shape, from the last."""
        return {"model.N": self.N} | ({"model.matrices": self.count} if self.shape[:-2] else {})

    @property
    def size_keys(self) -> str:
        """The keys that a user can lower to save memory."""
        return ", ".join(key for key in self.sizes if key != "model.matrices")

    @property
    def bytes_each(self) -> int:
        """The memory of a chain: its state, a trajectory, an `eigh` and their temporaries."""
        return (260 + 60 * self.count) * self.count * self.N**2

    @property
    def decompositions(self) -> int:
        """About how many N×N matrices one step of a chain factorises."""
        return 2 * self.count

    def described(self) -> dict[str, Any]:
        """The space's entries in a run's record."""
        return {"shape": list(self.shape)}

    # How HMC moves.

    def motion(self) -> Mass:
        """How the coordinates drift between two kicks, unless a sampler learns a mass."""
        return Mass()

    def force(self, coordinates: Tensor, gradient: Tensor) -> Tensor:
        """What kicks the momentum, from the gradient of the terms."""
        return gradient

    def coordinates(self, points: Tensor) -> Tensor:
        return points

    def points_at(self, coordinates: Tensor) -> Tensor:
        """The points at these coordinates, in a space where HMC moves all variables."""
        return coordinates

    def dynamics(self, terms: Terms, dtype: torch.dtype | None = None) -> tuple[Function, Function]:
        """The energy at the coordinates and its gradient, by torch."""
        return terms.total, partial(terms.gradient, dtype=dtype)

    def to_trace(self, total: Function) -> Function:
        """What is compiled, given the sum of the terms."""
        return total

    def system(self, terms: Terms, state: State, mass: Mass, integrator: Integrator) -> System:
        def kick(x: Tensor) -> Tensor:
            return self.force(x, terms.fast_gradient(x))

        return System(terms.fast_energy, kick, mass, integrator, EAGER)

    # The state of chains.

    def energy(self, terms: Terms, points: Tensor) -> Tensor:
        """Minus the log of the density at these points, by torch."""
        return terms.total(points)

    def state_at(self, terms: Terms, points: Tensor, like: State | None = None) -> State:
        """The state at these points, with the precision and tuning of an earlier one."""
        points = points.to(like.coordinates.dtype) if like else points
        return State(points.contiguous(), terms.total(points))

    def points(self, state: State) -> Tensor:
        return self.points_at(state.coordinates)

    def visited(self, state: State, steps: Steps) -> State:
        """The states after each of the steps that began in this one."""
        return State(steps.visited, steps.energy)

    def with_matrices(self, terms: Terms, state: State, phi: Tensor) -> State:
        """The state that a move proposes, from matrices as they are `shown`."""
        return self.state_at(terms, self.pack(phi), state)

    def decomposed(
        self,
        terms: Terms,
        state: State,
        index: int,
        keeps_vectors: bool,
        generator: torch.Generator,
    ) -> Decomposition:
        """The state taken apart for moves of the eigenvalues of matrix `index`."""
        raise InputError(f"an EigenvalueMove cannot move {type(self).__name__} variables")

    def saved(self, state: State) -> dict[str, Tensor]:
        """What a checkpoint holds beside the state, so that it can start another run."""
        return {"phi": self.unpack(self.points(state))}

    # What is measured.

    def matrices(self, state: State, generator: torch.Generator) -> Tensor:
        """The matrices that a user's observable sees."""
        return self.physical(self.unpack(self.points(state).double()))

    @property
    def kept_size(self) -> int:
        """How many numbers `kept` gives for one chain. It is zero if the eigenvalues suffice."""
        return math.prod(self.shape)

    def kept(self, state: State) -> Tensor:
        """The points that a run stores, so that it can be measured later."""
        return self.physical(self.points(state).double())

    def for_varying(self, state: State, eigenvalues: Callable[[], Tensor]) -> State:
        """The state that `varied` takes, from that of chains with these eigenvalues."""
        return state

    def varied(
        self, spaces: Sequence["Space"], totals: Function, runner: Runner | None, state: State
    ) -> Tensor:
        """S (chains, models), up to a term that they share, of models with other couplings.

        Each has one of the `spaces`. `totals` gives the sums of their terms, as the `runner` does.
        """
        x = state.coordinates.double().contiguous()
        return runner(x, len(spaces)) if runner else totals(x)

    def action(self, state: State) -> Tensor:
        """The model's S."""
        return state.energy

    def repulsion(self, state: State) -> Tensor:
        """Σ log|λ_i − λ_j|, which the free energy has beyond S."""
        return log_repulsion(self.eigenvalues(state).flatten(0, 1)).view(-1, self.count).sum(1)

    def moments(self, state: State) -> tuple[Tensor, Tensor]:
        """The model's eigenvalues, and the means (5, chains, count) of their powers from 0 to 4."""
        return (eigenvalues := self.eigenvalues(state)), monomials(eigenvalues, 4).mean(3)

    def observables(self, terms: Terms, state: State) -> dict[str, Tensor]:
        eigenvalues, moments = self.moments(state)
        torch.abs(moments[1], out=moments[0])
        absolute, *powers = moments.mean(2).unbind()
        action, n = self.action(state), self.N
        scalars = [(action - self.repulsion(state)) / n**2, action / n**2, *powers, absolute]
        row = dict(zip(SCALARS, scalars, strict=True))
        return row | {"eigenvalues": eigenvalues.view(-1, *self.shape[:-1])}

    def gauges(self, terms: Terms, state: State, coordinates: Tensor) -> Tensor:
        """(rows, k): the action, a quantity that is odd, and any others that move slowly.

        A trajectory is long enough if it decorrelates them. The rows take the chains in turn.
        """
        return torch.stack([terms.fast_energy(coordinates), coordinates.flatten(1).sum(1)], 1)
