"""Weighing the rivals in time: the static model of each, its path, and which is next."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchmmc.targets.mechanics import MechanicsTarget
from torchmmc.targets.target import Target
from torchmmc.vacua.features import Features
from torchmmc.vacua.features_in_time import FeaturesInTime
from torchmmc.vacua.mechanics import weights
from torchmmc.vacua.mechanics.found import FoundInTime
from torchmmc.vacua.mechanics.path import Path, static_parts
from torchmmc.vacua.mechanics.static_models import StaticModel, model_for, size_of
from torchmmc.vacua.regions import Regions
from torchmmc.vacua.sampled.candidate import Candidate, columns
from torchmmc.vacua.sampled.carried import MARK
from torchmmc.vacua.weights import priority

_MOST_MODELS = 3
_LEAKY = 0.5
_SAFETY, _NEGLIGIBLE = 5.0, 10.0  # errors, and a lead in log Z


class WeighingInTime:
    """It holds nothing but what it can make anew from `found`."""

    def __init__(self, found: FoundInTime, features: FeaturesInTime) -> None:
        self.found, self.features = found, features
        self.target: MechanicsTarget = features.whole
        self._targets = {0.0: self.target.static}
        self._features: dict[float, tuple[object, Features]] = {}

    def at_rest(self, model: StaticModel) -> Target:
        if model.spring not in self._targets:
            self._targets[model.spring] = self.target.static_with(model.spring)
        return self._targets[model.spring]

    def model_of(self, index: int) -> StaticModel:
        return model_for(self.found.models, size_of(self.target, self.found.vacua[index].draws))

    def starts(self) -> list[torch.Tensor]:
        """Those of a static model: one for each vacuum."""
        draws = torch.stack([vacuum.draws[0] for vacuum in self.found.vacua])
        return list(static_parts(self.target, draws))

    def _laid(self) -> list[tuple[int, Path]]:
        return [(k, p) for k, p in zip(self.found.rivals, self.found.paths, strict=True) if p]

    def _whereabouts(self, index: int) -> weights.Whereabouts:
        model = self.model_of(index)
        static = model.vacua
        assert static
        if self._features.get(model.spring, [None])[0] is not static:
            self._features[model.spring] = static, Features(self.at_rest(model), static.symmetry)
        at_rest = Regions(self._features[model.spring][1], static.centres, static.scales)
        return weights.Whereabouts(self.target, at_rest, self.found.regions(self.features), index)

    def step(self, current: int, chance: float, generator: torch.Generator) -> None:
        """It sets `found.current` to None at the end of a round."""
        found, index = self.found, self.found.rivals[current]
        path = found.paths[current] = found.paths[current] or Path.laid(
            self.target, found.vacua[index].draws, self.model_of(index).spring, generator
        )
        path.step(self.target, self._whereabouts(index).escaped, chance, generator)
        if path.steps >= priority.COARSE_STEPS and path.steps % priority.ROUND_STEPS == 0:
            found.current = None

    def add_model(self) -> bool:
        """For a path that wanders, one with a matching spring. It returns whether there is one."""
        found = self.found
        for index, path in self._laid() if len(found.models) < _MOST_MODELS else ():
            first = self.model_of(index) is found.models[0]
            if first and path.wanders and (spring := path.matching_spring(self.target)) > 0:
                size = size_of(self.target, found.vacua[index].draws)
                found.models.append(StaticModel(spring, self.starts(), size))
                return True
        return False

    def drop_stale_paths(self) -> None:
        """Those that lead to another model than their vacuum now has."""
        found = self.found
        for k, (index, path) in enumerate(zip(found.rivals, found.paths, strict=True)):
            model = self.model_of(index)
            if path and not (path.spring == model.spring and model.vacua):
                found.paths[k] = None
                found.vacua[index].forget_weight()

    def note_weights(self) -> None:
        """Of two paths that end in one place, that with more nodes elsewhere has left its vacuum.

        It then gives only an upper bound, as a leaky one does. That will do for a light vacuum.
        """
        found, tag = self.found, f"{MARK}{self.found.audits}."
        taken, bounded, top = set[tuple[float, int]](), list[Candidate](), -math.inf
        laid = sorted(self._laid(), key=lambda x: self._whereabouts(x[0]).elsewhere(x[1]).sum())
        for index, path in laid:
            vacuum, model = found.vacua[index], self.model_of(index)
            assert model.vacua
            ends = self._whereabouts(index).ends(path)
            names = vacuum.names if model is found.models[0] else []
            merged = [int(name.removeprefix(tag)) for name in names if name.startswith(tag)]
            weight = weights.weight_of(path, self.target, model.vacua, ends, merged)
            (vacuum.log_z, vacuum.error), vacuum.steps = weight, path.steps
            places = {(model.spring, end) for end in ends}
            if math.isnan(vacuum.log_z) or taken & places or path.leak > _LEAKY:
                bounded.append(vacuum)
            else:
                taken, top = taken | places, max(top, vacuum.log_z)
        for vacuum in bounded:
            if not vacuum.log_z + _SAFETY * vacuum.error + _NEGLIGIBLE < top:
                vacuum.forget_weight()
                vacuum.error = math.nan

    def without_a_path(self) -> int | None:
        """The first such rival, if its model has vacua."""
        pairs = enumerate(zip(self.found.rivals, self.found.paths, strict=True))
        return next((k for k, (i, path) in pairs if not path and self.model_of(i).vacua), None)

    def neediest(self, absolute: bool, rough: bool) -> int | None:
        """The path to go on with. Only its own noise can fall by that."""
        found = self.found
        log_z, errors = columns([found.vacua[k] for k in found.rivals], "log_z", "error")
        if np.isnan(log_z).all():
            return None
        matters = priority.largest_shares(log_z, errors) > priority.NOTICEABLE / 10
        if matters.sum() < 2 and not absolute:
            return None
        noise = np.array([path.estimate()[1] if path else 0 for path in found.paths]) * 2**0.5
        # The slopes are skewed, so a short path that has a small error may also have a bias.
        steps = np.array([path.steps if path else 1 for path in found.paths]) / 2
        return priority.neediest(log_z, noise, steps, matters, rough)

    def weighed(self) -> tuple[list[Candidate], bool]:
        """All vacua, and whether a rival lacks a weight. The others get that of their energy."""
        found = self.found
        vacua = [replace(vacuum) for vacuum in found.vacua]
        lacking = len(found.rivals) > 1 and not all(vacua[k].steps for k in found.rivals)
        top = next((vacua[k] for k in found.rivals if vacua[k].steps), vacua[found.rivals[0]])
        if not top.steps:
            top.log_z, top.error, top.steps = 0.0, 0.0, 1
        for k, gain in enumerate(weights.entropy_gains(self.target, vacua)):
            if k not in found.rivals:
                rise = vacua[k].centre[0] - top.centre[0]
                vacua[k].log_z, vacua[k].error, vacua[k].steps = top.log_z - rise, gain, 1
        return vacua, lacking
