"""The space of Hermitian matrices. A point is their packed form, Re Φ + Im Φ."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from torchmmc.backends.integrators import Integrator
from torchmmc.backends.masses import Mass
from torchmmc.backends.system import Function, System
from torchmmc.hermitian import (
    compose,
    eigh,
    hermitian_part,
    pack,
    per_chain,
    random_hermitian,
    trace,
    unpack,
)
from torchmmc.machine import CPU
from torchmmc.spaces.base import Space
from torchmmc.spaces.confinement import nearness
from torchmmc.spaces.landscape import Decomposition, Spectrum
from torchmmc.spaces.repulsion import log_repulsion
from torchmmc.spaces.spectra import spectra, with_spectra
from torchmmc.spaces.state import State
from torchmmc.spaces.terms import Term, Terms
from torchmmc.spaces.traces import Powers, monomials
from torchmmc.spaces.well import Well

_PROBE_SIZES = [1.0] + [2.0 ** (sign * k / 2) for k in range(1, 41) for sign in (-1, 1)]
_FINE_SIZES = torch.logspace(-3, 4, 1600, dtype=torch.float64, device=CPU)
_LARGEST_SCANNED = 128  # beyond this N, so many sizes take too long


class Hermitian(Space):
    """One Hermitian matrix, or several.

    Chains hold traceless matrices with a trace, so that eigenvalue moves need no constraint.

    The action sees only the traceless part, and the term `FreeTraces` holds the rest.
    """

    mirror = 1  # as in `System`

    def __init__(
        self, N: int, matrices: int | None, traceless: Sequence[bool], device: torch.device
    ) -> None:
        super().__init__(N, matrices, device)
        self.flags = tuple(traceless)
        self.log_volume = -sum(traceless) * math.log(2 * math.pi / N) / 2  # of those traces

    @cached_property
    def traceless(self) -> Tensor | None:
        """A flag for each matrix, or None if all have a trace."""
        if not any(self.flags):
            return None
        return torch.tensor(self.flags, device=self.device).view(self.shape[:-2])

    def pack(self, phi: Tensor) -> Tensor:
        return pack(phi)

    def unpack(self, points: Tensor) -> Tensor:
        return unpack(points)

    def random(self, generator: torch.Generator, chains: int) -> Tensor:
        return random_hermitian(generator, (chains, *self.shape))

    def pack_gradient(self, gradient: Tensor) -> Tensor:
        """The packed Hermitian part of autograd's gradient."""
        real, imaginary = gradient.real, gradient.imag
        return (real + imaginary).add_((real - imaginary).mT).mul_(0.5)

    def nearest(self, phi: Tensor) -> Tensor:
        return hermitian_part(phi)

    def own_terms(self) -> list[Term]:
        return [FreeTraces(self)] * any(self.flags)

    def probes(self) -> Tensor:
        sizes = per_chain(self.identity.new_tensor([0.1, 0.5, 1.0]), noise := super().probes())
        return sizes * noise + (1.1 - sizes) * self.identity

    def other_probes(self, energy: Function) -> Iterator[Tensor]:
        """Test matrices of other sizes and places; last, some between close walls."""
        noise = Space.probes(self) / 2.5
        for size, shift, width in itertools.product(_PROBE_SIZES, (1, -1, 0), (0.5, 0.02)):
            yield size * (shift * self.identity + width * noise)
        for sign in (1, -1) if self.N <= _LARGEST_SCANNED else ():
            sizes, shape = sign * _FINE_SIZES.to(self.device), pack(self.identity + 1e-4 * noise[0])
            energies = [energy(torch.tensordot(s, shape, 0)) for s in sizes.split(64)]
            if len(inside := sizes[torch.cat(energies).isfinite()]):
                yield inside.median() * (self.identity + 1e-3 * noise)

    def physical(self, phi: Tensor) -> Tensor:
        """The matrices, packed or not, without the traces that the model lacks."""
        if self.traceless is None:
            return phi
        shift = trace(phi).real * self.traceless / self.N
        return phi - torch.diag_embed(shift.unsqueeze(-1).expand(phi.shape[:-1]))

    def trace_energy(self, packed: Tensor) -> Tensor | float:
        """(tr Φ)²/2 for each trace that the model lacks."""
        if self.traceless is None:
            return 0.0
        return (trace(packed) * self.traceless).square().view(len(packed), -1).sum(-1) / 2

    def system(self, terms: Terms, state: State, mass: Mass, integrator: Integrator) -> System:
        energy, backend = self.dynamics(terms)[0], terms.compilation.backend
        return System(energy, terms.steering, mass, integrator, backend, draw=terms.draw)

    def _stacked(self, packed: Tensor) -> Tensor:
        return packed.view(-1, self.count, self.N, self.N)

    def eigenvalues(self, state: State) -> Tensor:
        if state.spectra is None:
            state.spectra = spectra(self._stacked(state.coordinates))
        return state.spectra

    def spectra_beside(self, state: State, others: Tensor) -> Tensor:
        """The eigenvalues of further packed matrices (chains, k, N, N).

        A state that lacks its own eigenvalues gets them meanwhile.
        """
        if state.spectra is not None:
            return spectra(others)
        found = spectra(torch.cat([self._stacked(state.coordinates), others], 1))
        state.spectra = found[:, : self.count].contiguous()
        return found[:, self.count :]

    def decomposed(
        self,
        terms: Terms,
        state: State,
        index: int,
        keeps_vectors: bool,
        generator: torch.Generator,
    ) -> Decomposition:
        """The state taken apart by `eigh`.

        Where S cannot tell eigenvectors apart, fresh ones may stand in and spare an `eigh`.
        """
        old = state.coordinates
        if keeps_vectors or not (landscape := terms.spectral_landscape):
            eigenvalues, vectors = eigh(unpack(self._stacked(old)))
            landscape = terms.landscape(old, vectors[:, index], index)
        else:
            eigenvalues, vectors = self.eigenvalues(state), None
        own = eigenvalues[:, index]

        def points(new: Tensor) -> Tensor:
            if vectors is None:
                return with_spectra(new, generator).view_as(old).to(old.dtype)
            x, moved = self._stacked(old).clone(), (new != own).any(1)[:, None, None]
            x[:, index] = (
                pack(compose(new, vectors[:, index])).to(x.dtype).where(moved, x[:, index])
            )
            return x.view_as(old)

        def composed(new: Spectrum) -> State:
            known = eigenvalues.clone()
            known[:, index] = new.eigenvalues.sort(1).values
            return State(points(new.eigenvalues), new.action, spectra=known)

        def near(well: Well, new: Tensor) -> Tensor:
            return nearness(well, new if vectors is None else self.physical(points(new)))

        spectrum = Spectrum(own, state.energy, log_repulsion(own))
        return Decomposition(spectrum, landscape, composed, near)

    def action(self, state: State) -> Tensor:
        return state.energy - self.trace_energy(state.coordinates)

    def moments(self, state: State) -> tuple[Tensor, Tensor]:
        if self.traceless is None:
            return super().moments(state)
        eigenvalues = self.eigenvalues(state)
        eigenvalues = eigenvalues - (eigenvalues.mean(2) * self.traceless).unsqueeze(2)
        moments = monomials(eigenvalues, 4).mean(3)
        # These are exactly zero, and not rounding noise. Two eigenvalues are then ±λ.
        moments[1 : 4 if self.N == 2 else 2 : 2] *= ~self.traceless
        return eigenvalues, moments

    def gauges(self, terms: Terms, state: State, coordinates: Tensor) -> Tensor:
        x = coordinates.double()
        traces = Powers(self.physical(x).reshape(-1, self.N, self.N), 4).traces()
        _, t1, t2, _, t4 = traces.view(len(x), -1, 5).mean(1).unbind(1)
        return torch.stack([terms.fast_energy(x) - self.trace_energy(x), t1, t2, t4], 1)


class FreeTraces(Term):
    """The Gaussian weight of the traces that chains hold and the model lacks."""

    def __init__(self, space: Hermitian) -> None:
        self.space = space

    def energy(self, points: Tensor) -> Tensor:
        return cast(Tensor, self.space.trace_energy(points.double()))

    def gradient(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        traces = (trace(points) * cast(Tensor, self.space.traceless)).to(dtype)
        return torch.diag_embed(traces.unsqueeze(-1).expand(points.shape[:-1]))
