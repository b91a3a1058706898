"""Chains of complex Hermitian matrices."""

import copy
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchmmc.backends.compilation import Compilation
from torchmmc.backends.cpu import kernel, run_steps
from torchmmc.backends.kernels import flat as jit_matrices
from torchmmc.backends.kernels.hmc import HELD
from torchmmc.backends.system import Dynamics, System, Trajectory
from torchmmc.chains.chains import Chains
from torchmmc.chains.confinement import confined, nearness
from torchmmc.chains.many_steps import ManySteps, Plan, signed_numbers
from torchmmc.chains.proposals import EigenvalueMove, Move, Outcome, hermitian_proposal, metropolis
from torchmmc.chains.spectrum import Spectrum, attempt
from torchmmc.data import Array
from torchmmc.hermitian import compose, eigh, pack, unpack
from torchmmc.machine import CPU
from torchmmc.spaces.repulsion import log_repulsion
from torchmmc.spaces.spectra import spectra, with_spectra
from torchmmc.spaces.traces import Powers
from torchmmc.targets.target import Target


class MatrixChains(Chains):
    holds_matrices = True

    def __init__(self, target: Target, phi: Tensor) -> None:
        self.target = target
        self._set(phi, target.energy(pack(phi)))

    def _set(self, phi: Tensor, energy: Tensor, eigenvalues: Tensor | None = None) -> None:
        self.phi = phi.contiguous()
        self._energy = energy
        self._eigenvalues = eigenvalues

    def _stacked(self) -> Tensor:
        return self.phi.view(-1, self.target.count, self.target.N, self.target.N)

    def __len__(self) -> int:
        return len(self.phi)

    def position(self) -> Tensor:
        return pack(self.phi)

    def energy(self) -> Tensor:
        return self._energy

    def system(self, position: Tensor, dynamics: Dynamics) -> System:
        target, rule = self.target, (dynamics.mass, dynamics.integrator)
        return System(target.energy, target.gradient, *rule, kernel(target.compiled, dynamics.mass))

    @property
    def compilation(self) -> Compilation:
        return self.target.compilation

    def many_steps(self, plan: Plan) -> ManySteps[Self]:
        assert self.target.compiled
        elements, interval = plan.images or (torch.zeros(0, 2, 2, device=CPU), 1)
        start, rounded = (
            self._stacked().to(torch.complex128).numpy(),
            self.phi.dtype != torch.complex128,
        )
        more = rounded, signed_numbers(elements), interval
        visited, records, doubtful = run_steps(
            jit_matrices.many_steps, self.target.compiled, plan, start, HELD + 1, *more
        )
        visited, energies = (
            visited.view(len(self), -1, *self.target.shape),
            torch.from_numpy(records[..., HELD]),
        )
        self.compilation.confirm(pack(doubtful).view(-1, *self.target.shape))
        self._set(visited[:, -1].to(self.phi.dtype, copy=True), energies[:, -1].clone())
        return ManySteps(self._other(visited.flatten(0, 1), energies.flatten()), records)

    def _other(self, phi: Tensor, energy: Tensor, eigenvalues: Tensor | None = None) -> Self:
        other = copy.copy(self)
        other._set(phi, energy, eigenvalues)
        return other

    def part(self, rows: Tensor) -> Self:
        known = None if self._eigenvalues is None else self._eigenvalues[rows]
        return self._other(self.phi[rows], self._energy[rows], known)

    def follow(self, trajectory: Trajectory) -> None:
        outcome = trajectory.outcome
        phi = outcome.choose(unpack(outcome.proposed), self.phi)
        self._set(phi, outcome.choose(trajectory.energy, self._energy))

    def move_matrices(self, move: Move, generator: torch.Generator) -> Outcome:
        hermitian, log_hastings = hermitian_proposal(move, self.phi, generator)
        energy = self.target.energy(pack(hermitian))
        log_ratio = self._energy - energy + log_hastings
        outcome = metropolis(move.name, self.phi, hermitian, log_ratio, energy, generator)
        outcome = confined(outcome, self.nearness(pack(hermitian)) < 1) if self.well else outcome
        self._set(outcome.choose(hermitian, self.phi), outcome.choose(energy, self._energy))
        return outcome

    def move_eigenvalues(
        self, moves: Sequence[EigenvalueMove], index: int, generator: torch.Generator
    ) -> list[Outcome]:
        """Where S cannot tell eigenvectors apart, the moves that may do so get fresh ones."""
        vectors = None
        if self.target.spectral and not any(move._keeps_vectors for move in moves):
            eigenvalues, landscape = self.eigenvalues(), self.target.spectral.landscape
        else:
            eigenvalues, all_vectors = eigh(self._stacked())
            vectors = all_vectors[:, index]
            landscape = self.target.landscape(self.phi, vectors, index)
        own = eigenvalues[:, index]
        spectrum = Spectrum(own, self._energy, log_repulsion(own))

        def inside(new: Tensor) -> Tensor:
            assert self.well
            if vectors is None:
                return nearness(self.well, new) < 1
            phi = self._stacked().to(torch.complex128, copy=True)
            phi[:, index] = compose(new, vectors)
            return self.nearness(pack(phi).view(self.phi.shape)) < 1

        spectrum, outcomes = attempt(
            moves, spectrum, landscape, generator, inside if self.well else None
        )

        if vectors is None:
            phi = with_spectra(spectrum.eigenvalues, generator).to(self.phi.dtype)
        else:
            moved, phi = (spectrum.eigenvalues != own).any(1), self._stacked().clone()
            new = compose(spectrum.eigenvalues, vectors).to(phi.dtype)
            phi[:, index] = torch.where(moved[:, None, None], new, phi[:, index])
        eigenvalues = eigenvalues.clone()
        eigenvalues[:, index] = spectrum.eigenvalues.sort(1).values
        self._set(phi.view(self.phi.shape), spectrum.action, eigenvalues)
        return outcomes

    def nearness(self, position: Tensor) -> Tensor:
        assert self.well
        return nearness(self.well, self.target.physical(unpack(position)))

    def eigenvalues(self) -> Tensor:
        if self._eigenvalues is None:
            self._eigenvalues = spectra(self._stacked())
        return self._eigenvalues

    def spectra_of(self, others: Tensor) -> Tensor:
        if self._eigenvalues is not None:
            return spectra(others)
        found = spectra(torch.cat([self._stacked(), others], 1))
        self._eigenvalues = found[:, : self.target.count].contiguous()
        return found[:, self.target.count :]

    def action_and_repulsion(self) -> tuple[Tensor, Tensor]:
        repulsion = log_repulsion(self.eigenvalues().flatten(0, 1)).view(len(self.phi), -1).sum(1)
        return self._energy - self.target.trace_energy(self.phi), repulsion

    def matrices(self, generator: torch.Generator) -> Tensor:
        return self.target.physical(self.phi.to(torch.complex128, copy=True))

    def features(self, position: Tensor) -> Tensor:
        n = self.target.N
        traces = Powers(self.target.physical(position.double()).reshape(-1, n, n), 4).traces()
        _, t1, t2, _, t4 = traces.view(len(position), -1, 5).mean(1).unbind(1)
        action = self.target.energy(position) - self.target.trace_energy(position)
        return torch.stack([action, t1, t2, t4], 1)

    def relocate(self, eigenvalues: Tensor, generator: torch.Generator) -> None:
        self.place(with_spectra(eigenvalues, generator).view(self.phi.shape))

    def place(self, phi: Tensor) -> None:
        phi = phi.to(self.phi.dtype)
        self._set(phi, self.target.energy(pack(phi)))

    def state(self) -> dict[str, Array]:
        return {"phi": self.phi.cpu().numpy(), "energy": self._energy.cpu().numpy()}

    def restore(self, state: dict[str, Tensor]) -> None:
        self._set(state["phi"], state["energy"])
