"""The course of warm-up: what is searched and tuned when."""

import itertools
import math
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from torchmmc.moves.base import EigenvalueMove
from torchmmc.moves.hop import Hop
from torchmmc.sampling.sampler import Parameters, Sampler, Step
from torchmmc.targets.scalar_field import ScalarFieldTarget
from torchmmc.targets.traces import TraceTarget
from torchmmc.vacua.catalogue import Array
from torchmmc.warmup import length
from torchmmc.warmup.aggressive import aggressive_moves
from torchmmc.warmup.cluster_scan import ClusterScan, expected_jump, squared_jump
from torchmmc.warmup.guide import Guide
from torchmmc.warmup.step_size import TARGET_ACCEPTANCE, StepSizeTuner, first_step_size

# Windows end at these shares of warm-up. At each end the mass, the hops' reach and the
# trajectory length are fitted anew; after the last only the step size still moves.
_WINDOW_ENDS = (0.15, 0.35, 0.55, 0.8)
_AGGRESSIVE_UNTIL = 0.35
_GUIDED_INTERVAL = 4  # chains that start in the computed vacuum have nothing to escape from
_EXTRA_HOPS = 3
_JOINT_FLIPS = 4
_GENTLE_STEPS = 20
# Eigenvalue moves that do less than this share of the moving run only every so many steps.
_USEFUL_SHARE, _RARE_INTERVAL = 0.5, 8


class Warmup:
    def __init__(self, sampler: Sampler, steps: int) -> None:
        self.sampler = sampler
        self.steps = steps
        self.guide = Guide(sampler) if isinstance(sampler.target, TraceTarget) else None
        # Whether nothing is known of the action's form, so that hops have no scores to go by.
        self.blind = not isinstance(sampler.target, TraceTarget | ScalarFieldTarget)
        self.tuner = StepSizeTuner()
        self.scan = ClusterScan(sampler.settings, sampler.target.N)
        self.probes: list[Array] = []
        self.moving = np.zeros(2)  # squared jumps of the spectrum: by eigenvalue moves, by all
        self.previous: Array | None = None

        ends = [round(share * steps) for share in _WINDOW_ENDS]
        self.window_ends = ends
        self.gentle_steps = min(_GENTLE_STEPS, ends[0] // 2)
        probes = min(max(32 // len(sampler.chains.energy()), 2), 6)
        self.probe_steps = {
            int(number)
            for first, last in itertools.pairwise(ends)
            for number in np.linspace(first + (last - first) / 3, last - 1, probes)
        }

    def begin(self, generator: torch.Generator) -> None:
        """Runs even without warm-up steps, since every parameter needs a value."""
        if self.guide:
            self.guide.begin(self.steps > 0, generator)
        self._fit_scales()
        if self._tunes("step_size"):
            first_step_size(self.sampler, generator)
        if self.gentle_steps:
            self._start_gently()

    def _start_gently(self) -> None:
        """Let a start far from equilibrium sink into its own vacuum.

        A long first trajectory would turn all its excess action into momentum, and throw
        eigenvalues over barriers at random.
        """
        parameters = self.sampler.parameters
        if self._tunes("leapfrog_steps"):
            parameters.leapfrog_steps = 1
        if self._tunes("step_size"):  # by as much as the tuner can win back in these steps
            parameters.step_size *= math.exp(-(1 - TARGET_ACCEPTANCE) * self.gentle_steps)

    def step(self, number: int, chance: float, generator: torch.Generator) -> Step:
        sampler, parameters = self.sampler, self.sampler.parameters
        step = sampler.step(number, chance, generator, self._moves(number, generator), _JOINT_FLIPS)
        if step.trajectory and self._tunes("step_size"):
            acceptance = float(step.trajectory.outcome.probability.mean())
            parameters.step_size = self.tuner.update(parameters.step_size, acceptance)
        if sampler.recipe.exact_moves:
            self._score_moves(number, step)
        if number in self.probe_steps and self._tunes("leapfrog_steps"):
            self.probes.append(length.probe(sampler, generator))

        if number + 1 == self.gentle_steps and self._tunes("leapfrog_steps"):
            parameters.leapfrog_steps = Parameters.first_guess(sampler.settings).leapfrog_steps
        if number + 1 == self.steps:
            self._freeze()
        elif number + 1 in self.window_ends:
            self._end_window(last=number + 1 == self.window_ends[-1])
        return step

    def _tunes(self, key: str) -> bool:
        return self.sampler.recipe.hmc and getattr(self.sampler.settings, key) is None

    def _tunes_interval(self) -> bool:
        """Not without the search, since then the moves may yet have to find a way out."""
        sampler, settings = self.sampler, self.sampler.settings
        asked_for = (settings.cluster_interval, settings.cluster_proposals, settings.hop_proposals)
        free = all(value is None for value in asked_for) and not sampler.user_moves
        return free and sampler.recipe.hmc and settings.search

    def _knows_vacua(self) -> bool:
        return bool(self.guide and self.guide.catalogue)

    def _stride(self) -> int:
        return _GUIDED_INTERVAL if self._knows_vacua() and self._tunes_interval() else 1

    def _moves(self, number: int, generator: torch.Generator) -> list[EigenvalueMove]:
        sampler = self.sampler
        if not sampler.recipe.exact_moves:
            return sampler.eigenvalue_moves()
        if number % self._stride():
            return []
        moves = sampler.eigenvalue_moves(self.scan.trial(len(sampler.chains.energy()), generator))
        search = sampler.settings.search
        if (self.blind or not search) and sampler.settings.hop_proposals is None:
            moves += [Hop(sampler.parameters.hop_reach)] * _EXTRA_HOPS  # they must find the filling
        if search and not self._knows_vacua() and number < _AGGRESSIVE_UNTIL * self.steps:
            moves += aggressive_moves(sampler.target.N)
        return moves

    def _score_moves(self, number: int, step: Step) -> None:
        even = self.sampler.target.even
        for outcome in step.eigenvalue_outcomes:
            if outcome.name == "cluster":
                self.scan.score(outcome, even)
        if number < _WINDOW_ENDS[2] * self.steps or not self._tunes_interval():
            return
        now = self.sampler.chains.eigenvalues().cpu()
        if self.previous is not None and number % self._stride() == 0:
            jumps = [expected_jump(o, even) for o in step.eigenvalue_outcomes if o.name != "jump"]
            self.moving[0] += sum(float(jump.sum()) for jump in jumps)
            self.moving[1] += float(squared_jump(torch.from_numpy(self.previous), now, even).sum())
        self.previous = now.numpy().copy()

    def _end_window(self, last: bool) -> None:
        parameters = self.sampler.parameters
        parameters.step_size = self.tuner.settled(parameters.step_size)
        self.tuner = StepSizeTuner(crossings=min(self.tuner.crossings, 1))
        if self.probes:
            steps = length.best_length(self.probes, self.sampler, may_overreach=not last)
            parameters.leapfrog_steps = math.ceil(steps)
            if last and steps % 1 and self._tunes("step_size"):  # shorter steps for this length
                parameters.step_size *= steps / parameters.leapfrog_steps
                self.tuner.largest = parameters.step_size
            self.probes = []
        if self.guide and self.guide.needs_mass:
            self.guide.refit()
        self._fit_scales()

    def _fit_scales(self) -> None:
        sampler, parameters = self.sampler, self.sampler.parameters
        eigenvalues = sampler.chains.eigenvalues()
        # Far enough for a small cut well outside the bulk, and for every known vacuum.
        reach = [
            4 * float(eigenvalues.square().mean().sqrt()),
            1.2 * float(eigenvalues.abs().max()),
        ]
        if self.guide and self.guide.catalogue:
            reach.append(1.2 * float(np.abs(self.guide.catalogue.minima).max()))
        parameters.hop_reach = max(reach) or 1.0
        if sampler.fourier:
            assert isinstance(sampler.target, ScalarFieldTarget)
            curvature = sampler.target.mean_curvature(eigenvalues[:, 0])
            parameters.mass = curvature or float(sampler.target.N)
            sampler.fourier.set_mass(parameters.mass)

    def _freeze(self) -> None:
        parameters = self.sampler.parameters
        parameters.step_size = self.tuner.settled(parameters.step_size)
        self.probes = []
        if self.sampler.recipe.exact_moves:
            parameters.cluster = self.scan.best()
            if self.moving[0] < _USEFUL_SHARE * self.moving[1]:
                parameters.cluster_interval = _RARE_INTERVAL

    def state(self) -> dict[str, Any]:
        return {
            "parameters": asdict(self.sampler.parameters),
            "tuner": asdict(self.tuner),
            "scan": self.scan.tallies,
            "probes": self.probes,
            "moving": self.moving,
            "previous": self.previous,
            "guide": self.guide and self.guide.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.sampler.parameters = Parameters(**state["parameters"])
        self.tuner = StepSizeTuner(**state["tuner"])
        self.scan.tallies = state["scan"]
        self.probes = state["probes"]
        self.moving = state["moving"]
        self.previous = state["previous"]
        if self.guide:
            self.guide.restore(state["guide"])
        if self.sampler.fourier:
            self.sampler.fourier.set_mass(self.sampler.parameters.mass)
