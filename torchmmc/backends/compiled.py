"""An energy and its gradient as programs, with all that the back ends which run them share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.batch import (
    ACCEPTED,
    COLUMNS,
    END,
    ENERGY,
    ERROR,
    KINETIC,
    PART,
    PROBABILITY,
    RATE,
    Batch,
)
from torchmmc.backends.metropolis import Outcome
from torchmmc.backends.system import (
    STEP_JITTER,
    AngleTable,
    Doubts,
    Function,
    JumpTable,
    Plan,
    Steps,
    System,
)
from torchmmc.compiler.gradient import gradient
from torchmmc.compiler.lowering import lowered
from torchmmc.compiler.program import PRODUCT, REPULSION, SUM, Program
from torchmmc.compiler.rows import Rows
from torchmmc.compiler.tape import Repulsion
from torchmmc.compiler.tracer import traced
from torchmmc.compiler.values import Real
from torchmmc.randomness import kernel_key

NO_JITTER = 0.0, 0.0, 1.0


class Runner(Protocol):
    """A program that is ready to run on one device."""

    program: Program

    def __call__(self, x: Tensor, width: int) -> Tensor:
        """The first so many results (points, width) at each point, in double precision."""


@dataclass(frozen=True)
class Compiled(ABC):
    """A back end that runs the programs of an energy and of its gradient.

    Attributes:
        load: it makes any program ready for this back end's device.
        second: 1 if `value` has a second result, and otherwise 0.
        force_dtype: the precision in which a trajectory may hold the gradient.
    """

    load: Callable[[Program], Runner]
    value: Any
    slope: Any
    second: int
    force_dtype: Any = np.float64

    joins, most_visited, measures_at_once = True, 2**21, False  # those then stay in the cache

    def __post_init__(self) -> None:  # noqa: B027
        """Raise `NotCompiled` if torch would be quicker."""

    @staticmethod
    @abstractmethod
    def loader(device: torch.device) -> Callable[[Program], Runner]:
        """The `load` for this device."""

    @abstractmethod
    def seconds(self, points: int) -> float:
        """About what the forces at so many points take. It is an estimate, never a timing."""

    @abstractmethod
    def run(self, plan: Plan, batch: Batch, start: Tensor) -> None:
        """Make the steps of a batch of tensors that begins at `start`, and fill in its results."""

    @classmethod
    @np.errstate(all="ignore")  # a formula may have infinite constants
    def of(cls, function: Function, example: Tensor) -> Self:
        """Trace `function` on an `example` batch of one point. It may raise `NotCompiled`.

        Results after the first are eigenvalues. Their repulsion is taken off the first, and is the
        second result of `value`.
        """
        load, (tape, rows) = cls.loader(example.device), traced(function, example)
        result, others = Real.of(tape, rows[np.arange(1)]), []
        if len(rows) > 1:
            repulsion = Repulsion((rows[np.arange(1, len(rows))],), gradient=False)
            others.append(tape.record(repulsion, tape.unknown(1), partial=True))
            result = result - Real.of(tape, others[0])
        value = lowered(tape, Rows.joined(result.flat, *others))
        return cls(load, load(value), load(lowered(tape, gradient(tape, result.flat))), len(others))

    @np.errstate(all="ignore")
    def runner_of(self, function: Function, example: Tensor) -> Runner:
        """The program for all the values of another function, with no gradient."""
        return self.load(lowered(*traced(function, example)))

    @staticmethod
    @np.errstate(all="ignore")
    def gradients_of(function: Function, example: Tensor, parts: Sequence[slice]) -> list[Program]:
        """A program for each of these parts of another function's gradient."""
        tape, rows = traced(function, example)
        whole = gradient(tape, rows)
        return [lowered(tape, whole[np.arange(len(whole))[part]]) for part in parts]

    def in_single_precision(self) -> Self:
        """A copy whose gradient is single; with a repulsion, only that part is."""
        slope = self.slope.program
        code = slope.code.copy()
        repulsions = (code[:, 0] == REPULSION) & (code[:, 4] > 0)
        code[repulsions, 4] = 2
        with np.errstate(over="ignore"):
            weights = slope.weights if repulsions.any() else slope.weights.astype(np.float32)
        rounded = self.load(slope._replace(code=code, weights=weights))
        return replace(self, slope=rounded, force_dtype=np.float32)

    @cached_property
    def polynomial(self) -> bool:
        return bool(np.isin(self.value.program.code[:, 0], (SUM, PRODUCT, REPULSION)).all())

    def values(self, x: Tensor) -> Tensor:
        values: Tensor = self.value(x, 1)
        return values.view(-1)

    def gradients(self, x: Tensor) -> Tensor:
        """The gradient at each point, with zero in place of NaN."""
        slopes: Tensor = self.slope(x, x[0].numel())
        return slopes.view(x.shape).nan_to_num_(0)

    def trajectory(
        self, system: System, position: Tensor, momentum: Tensor, sizes: Tensor, steps: Any
    ) -> tuple[Tensor, Tensor]:
        plan = Plan(system, sizes, np.reshape(steps, (-1, 1)), key=0)
        batch = batch_of(plan, position, sizes, sizes)._replace(untested=True, jitter=NO_JITTER)
        velocities = system.mass.velocity(momentum.double()).reshape(batch.start.shape)
        velocities = velocities.clone(memory_format=torch.contiguous_format)
        self.run(plan, batch._replace(velocities=velocities), position)
        end, last = batch.proposed.view(position.shape), velocities.view(position.shape)
        return end.to(position.dtype), system.mass.times(last).to(position.dtype)

    def steps(
        self, plan: Plan, start: Tensor, energy: Tensor, part: Tensor, generator: torch.Generator
    ) -> Steps:
        plan = replace(plan, key=kernel_key(generator)) if plan.key is None else plan
        self.run(plan, batch := batch_of(plan, start, energy, part), start)
        return steps_of(plan, batch, start)


def _moves(plan: Plan) -> list[str]:
    """The names of the moves that have a record in each step."""
    names = ["hmc", *["jump"] * bool(plan.table(JumpTable))]
    return names + ["angles", "holonomy"] * bool(plan.table(AngleTable))


def batch_of(plan: Plan, start: Tensor, energy: Tensor, part: Tensor) -> Batch:
    """The batch for a plan that has a key, with room for the results."""
    chains, length, in_time = len(start), plan.lengths.shape[-1], plan.system.in_time
    x = start.double().reshape(chains, start.shape[1] if in_time else 1, -1).contiguous()
    doubts, lengths = plan.doubts or Doubts(x[:0], x.new_empty(0)), np.zeros((chains, 1), np.int64)
    many = chains * length, *x.shape[1:]  # NumPy asks for huge pages, which fault less often
    return Batch(
        key=plan.key or 0,
        first=plan.first,
        jitter=STEP_JITTER,
        untested=False,
        rounded=start.dtype != torch.float64,
        sizes=plan.sizes.double().contiguous(),
        lengths=torch.as_tensor(lengths + plan.lengths, device=x.device),
        start=x,
        velocities=x[:0],
        energies=torch.stack([energy, part], 1).double(),
        visited=torch.from_numpy(np.empty(many)) if x.is_cpu else x.new_empty(many),
        angles=x.new_empty(chains, length, start.shape[-1] if in_time else 0),
        records=x.new_zeros(chains, length, len(_moves(plan)), COLUMNS),
        proposed=torch.empty_like(x),
        refused=doubts.refused.view(-1, *x.shape[1:]),
        worst=doubts.worst,
    )


def steps_of(plan: Plan, batch: Batch, start: Tensor) -> Steps:
    """What the results in a batch say."""
    records = batch.records.flatten(0, 1).permute(1, 2, 0).contiguous()
    visited, proposed = (
        x.view(-1, *start.shape[1:]).to(start.dtype) for x in (batch.visited, batch.proposed)
    )
    (own, *others), names = (record.unbind() for record in records), _moves(plan)
    outcomes = [Outcome("hmc", own[PROBABILITY], own[ACCEPTED] > 0, start, proposed)]
    outcomes += [
        Outcome(name, other[PROBABILITY], other[ACCEPTED] > 0, updates=other[RATE])
        for name, other in zip(names[1:], others, strict=True)
    ]
    ends = own[END], own[ERROR], own[KINETIC], own[PART]
    angles = batch.angles.flatten(0, 1) if plan.system.in_time else None
    return Steps(batch.lengths.shape[1], visited, own[ENERGY], outcomes, *ends, angles)
