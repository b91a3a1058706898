"""Vacua and their weights, carried over from nearby couplings.

Between two actions, the change of log Z is −⟨ΔS⟩ averaged along the way. The trapezoid rule takes
it from the draws at both ends.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.data import Array
from torchmmc.targets import make_target
from torchmmc.targets.target import Target
from torchmmc.vacua.vacua import Vacua

MARK = "\0"  # it begins the names of starts that a user is not shown
_LIGHTEST = -200.0  # log weight, below which only the heaviest vacuum of each phase is carried
_ALIKE = 0.25  # the relative change of a spectrum, within which it is the same vacuum
_USELESS = 10.0  # an error of log Z beyond which even a coarse weighing does better
_RULE_SHARES = 0.05, 0.5  # of the bend that count as the rule's error, at least and at most


@dataclass(frozen=True)
class CarriedVacuum:
    source: Target
    draws: Tensor
    centre: Array
    log_z: float
    error: float

    def weight_of(self, target: Target, draws: Tensor, centre: Array) -> tuple[float, float] | None:
        """log Z and its error for the vacuum that it has become, unless that is another one."""
        old, new = (each[-target.N :] for each in (self.centre, centre))
        unlike = np.abs(old / np.linalg.norm(old) - new / np.linalg.norm(new)).max()
        if np.isnan(self.log_z) or not unlike < _ALIKE / target.N**0.5:
            return None
        ends = [
            (target.energy(x) - self.source.energy(x)).cpu().numpy() for x in (self.draws, draws)
        ]
        change, bend = np.mean([end.mean() for end in ends]), abs(ends[0].mean() - ends[1].mean())
        # ⟨ΔS⟩ falls along the way by Var(ΔS), which stands in where the draws are too few.
        variance = max(bend, *(end.var() for end in ends))
        noise = np.sqrt(variance * sum(1 / len(end) for end in ends)) / 2
        # Half the bend bounds the rule's error. The second factor is that for a power law.
        rule = bend * np.clip(bend / (3 * abs(change) + 1e-300), *_RULE_SHARES)
        error = float(np.linalg.norm([self.error, noise, rule]))
        return (float(self.log_z - change), error) if error < _USELESS else None


def carried_vacua(
    sources: Sequence[tuple[Action, Vacua]], device: torch.device
) -> dict[str, CarriedVacuum]:
    found: dict[str, CarriedVacuum] = {}
    for action, vacua in sources:
        source, leaders = make_target(action, device), np.unique(vacua.phases, return_index=True)[1]
        for k, draws in enumerate(vacua.draws):
            if k in leaders or not vacua.log_weights[k] < _LIGHTEST:
                weight = vacua.log_z + vacua.log_weights[k], vacua.errors[k]
                own = torch.tensor(draws, device=device), vacua.centres[k]
                found[f"{MARK}{len(found)}"] = CarriedVacuum(source, *own, *weight)
    return found
