"""The traces that are measured at every site of a thermal circle, and its Polyakov loop."""

import contextlib
import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchmmc.backends.compiled import Compiled, Runner
from torchmmc.compiler.rows import NotCompiled
from torchmmc.hermitian import pack, unpack
from torchmmc.machine import CPU
from torchmmc.spaces.matrices import Hermitian
from torchmmc.spaces.site_means import Sites
from torchmmc.spaces.traces import matrix_traces

OneTime = Callable[[Tensor], dict[str, Tensor]]  # observables of one time's matrices


class Measures:
    """Means over the sites. Compiled together, they cost far less than an `Observer` would."""

    def __init__(self, site: Hermitian, sites: Sites, own: OneTime | None) -> None:
        self.site, self.sites, self.own = site, sites, own
        self._runners: list[Runner | None] = []

    @cached_property
    def names(self) -> list[str]:
        """The names of the model's own observables."""
        return (
            list(self.own(self.site.identity.expand(1, *self.site.shape) + 0j)) if self.own else []
        )

    @cached_property
    def _alive(self) -> Tensor:
        """For tr X^k of each matrix: 0 where the model pins it, so that it is no rounding noise."""
        pinned = (1, 3) if self.site.N == 2 else (1,)
        flags = [[not (flag and k in pinned) for k in range(5)] for flag in self.site.flags]
        return self.site.identity.new_tensor(flags)

    def _at_one_time(self, packed: Tensor) -> Tensor:
        phi = unpack(packed)
        traces, own = matrix_traces(phi, 4) * self._alive, self.own(phi) if self.own else {}
        columns = [traces[..., 1], traces[..., 2:].sum(1), *(own[k][:, None] for k in self.names)]
        return torch.cat(columns, 1)

    def _means(self, program: Runner | None, modes: Tensor) -> Tensor:
        width = self.site.count + 3 + len(self.names)
        return self.sites.means(self._at_one_time, program, modes, width)

    def _program(self, compiled: Compiled) -> Runner | None:
        """The compiled program of all these traces, if it agrees with torch."""
        generator = torch.Generator(CPU).manual_seed(0)
        modes = pack(self.site.random(generator, self.sites.lattice.sites))[None].to(
            self.site.device
        )
        with contextlib.suppress(NotCompiled):
            program = compiled.runner_of(self._at_one_time, modes[0, :1])
            ours, theirs = self._means(program, modes), self._means(None, modes)
            return program if torch.allclose(ours, theirs, 1e-10, 1e-10) else None
        return None

    def means(
        self, compiled: Compiled | None, modes: Tensor
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """The means of each tr X; of Σ tr X², X³ and X⁴; and of the model's own observables."""
        self._runners = self._runners or [self._program(compiled) if compiled else None]
        means = self._means(self._runners[0], modes)
        traces, powers, own = means.split([self.site.count, 3, len(self.names)], 1)
        return traces, powers, dict(zip(self.names, own.unbind(1), strict=True))


def polyakov_loop(angles: Tensor) -> dict[str, Tensor]:
    """|P|, and the angles between ±π with the phase of P taken out."""
    x, y = angles.cos().mean(1), angles.sin().mean(1)
    size = (x * x + y * y).sqrt()
    # The rounding of atan2 would depend on the batch.
    phase = 2 * (y / (size + x)).atan().nan_to_num(math.pi / 2)
    turned = (angles - phase[:, None] + math.pi).remainder(2 * math.pi) - math.pi
    return {"polyakov": size, "angles": turned.sort(1).values}
