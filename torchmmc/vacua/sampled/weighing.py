"""Weighing the candidates of a search, which also shows whether they are vacua of their own.

While its tether is tuned, a candidate's chains may go to its copies, and its region follows them.
Copies that they spread over are one vacuum with it. Then the region is fixed.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchmmc.chains.confinement import nearness
from torchmmc.hermitian import unpack
from torchmmc.vacua.features import Features
from torchmmc.vacua.regions import spread, told_apart
from torchmmc.vacua.sampled.candidate import Candidate
from torchmmc.vacua.sampled.found import Found, look_alike
from torchmmc.vacua.sampled.symmetries import groups
from torchmmc.vacua.vacua import UNKNOWN
from torchmmc.vacua.weights import priority
from torchmmc.vacua.weights.coordinates import Coordinates, EigenvalueCoordinates, MatrixCoordinates
from torchmmc.vacua.weights.tether import TUNING, Tether

_UNSTABLE = 0.2  # the leak at which a vacuum is none, or at which a copy is none
_SUNK = 2.0  # thermal fluctuations of S
_INTERVAL = 4  # steps between two draws


class Weighing:
    """Of one candidate. It depends only on the tether's anchor, so resuming may make it anew."""

    def __init__(
        self, found: Found, features: Features, vacuum: Candidate, accelerated: bool
    ) -> None:
        self.found, self.features, self.vacuum = found, features, vacuum
        target, draw = features.target, vacuum.draws[0]
        assert found.symmetry
        if EigenvalueCoordinates.suits(target, draw):
            typical = draw.new_tensor(vacuum.spectrum)
            self.coordinates: Coordinates = EigenvalueCoordinates(
                target, typical, features.mirrored
            )
        else:
            self.coordinates = MatrixCoordinates(
                target, accelerated, *groups(target, found.symmetry), draw
            )

    def step(self, chance: float, generator: torch.Generator) -> None:
        """It sets `found.current` to None at the end of a round."""
        vacuum, coordinates = self.vacuum, self.coordinates
        tether = vacuum.tether = vacuum.tether or self._tied(generator)
        tuning = tether.steps < TUNING
        ends = tether.step(coordinates, lambda x: self._inside(x, tuning), chance, generator)
        if tether.steps % _INTERVAL:
            return
        matrices, factors = coordinates.matrices(tether.position, generator)
        tether.note(factors)
        vacuum.draws = torch.cat([vacuum.draws[:1], matrices[tether.free][:7]])
        if tuning:
            self._follow(matrices[tether.free], tether)
        if tether.steps < priority.COARSE_STEPS or tether.steps % priority.ROUND_STEPS:
            return
        if tether.leak() > _UNSTABLE and not self._alone:
            self._give_up(coordinates.matrices(ends, generator)[0])
        else:
            (vacuum.log_z, vacuum.error), vacuum.steps = tether.estimate(coordinates), tether.steps
        self.found.current = None

    def _tied(self, generator: torch.Generator) -> Tether:
        target, draw = self.features.target, self.vacuum.draws[0]
        target.compilation.confirm(self.vacuum.draws, forces=True)
        if isinstance(self.coordinates, EigenvalueCoordinates):  # in the features' orientation
            draw = self.features(draw[None])[0, -target.N :]
        return Tether.tied(self.coordinates, draw, generator)

    @property
    def _alone(self) -> bool:
        """The last vacuum has nowhere to leak to, and gets all the room."""
        return len(self.found.vacua) == 1 and self.found.unstable > 0

    def _copies(self) -> list[Candidate]:
        others = (other for other in self.found.vacua if other is not self.vacuum)
        return [other for other in others if look_alike(self.features, self.vacuum, other)]

    def _inside(self, position: Tensor, or_in_copies: bool) -> Tensor:
        found, packed = self.found, self.coordinates.packed(position)
        labels = found.regions(self.features).label(self.features(packed).cpu().numpy(), False)
        own = [self.vacuum, *(self._copies() if or_in_copies else ())]
        numbers = [k for k, each in enumerate(found.vacua) if each in own]
        inside = torch.as_tensor(np.isin(labels, numbers) | self._alone, device=position.device)
        if found.well:
            inside &= nearness(found.well, self.features.target.physical(unpack(packed))) < 1
        return inside

    def _follow(self, free: Tensor, tether: Tether) -> None:
        """The free nodes know the vacuum better than its few scouts did."""
        vacuum, features, copies = self.vacuum, self.features, self._copies()
        seen = features.aligned(features(free).cpu().numpy(), vacuum.centre, vacuum.scale)
        marked = features.marked
        if len(seen) > 4:
            centre = 0.7 * vacuum.centre + 0.3 * seen.mean(0)
            scale = np.sqrt(0.7 * vacuum.scale**2 + 0.3 * np.square(seen - centre).mean(0))
            centre[marked] = np.median(seen, 0)[marked]
            scale[marked] = np.hypot(vacuum.scale, spread(seen))[marked] / math.sqrt(2)
            vacuum.centre, vacuum.scale, vacuum.records = centre, scale, seen
        if tether.steps == TUNING:
            joined = [each for each in copies if not told_apart(features, seen, each.records)]
            vacuum.names += [name for each in joined for name in each.names]
            vacuum.audits = min(each.audits for each in (vacuum, *joined))
            self.found.remove(joined)
            tether.recall(~self._inside(tether.position, False))
            self._lower_anchor([free, *(each.draws for each in joined)])

    def _lower_anchor(self, groups: list[Tensor]) -> None:
        """If the nodes have sunk from their anchor, tie them again at a typical draw down there.

        Otherwise the integrand would jump between two nodes, and its integral be far off.
        """
        vacuum, energy = self.vacuum, self.features.target.fast_energy
        middles = torch.stack([x[energy(x).median(0).indices] for x in groups if len(x)])
        lowest, index = energy(middles).min(0)
        if energy(vacuum.draws[:1]) > lowest + _SUNK * math.sqrt(middles[0].numel() / 2):
            vacuum.draws, vacuum.tether = middles[index][None], None

    def _give_up(self, ends: Tensor) -> None:
        """An unstable vacuum gets no weight. Scouts follow its chains if they went far."""
        found, vacuum = self.found, self.vacuum
        found.unstable += 1
        labels = found.regions(self.features).label(self.features(ends).cpu().numpy(), False)
        found.waiting += [end for end, label in zip(ends, labels, strict=True) if label == UNKNOWN][
            :4
        ]
        found.current, vacuum.tether = None, None
        if len(found.vacua) > 1:
            found.remove([vacuum])
