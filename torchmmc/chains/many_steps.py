"""Many trajectories of eigenvalues in one compiled call, with no step of torch between them.

The kernel accepts on S as its slopes give it. Afterwards the action itself is evaluated at all
proposals at once and every test is repeated. They end at the first that comes out
differently, so the draws are those of the true tests alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from torchmmc.chains.spectrum import Spectrum
from torchmmc.chains.trajectory import STEP_JITTER, Dynamics, diverged
from torchmmc.data import Array
from torchmmc.kernels import jit_eigenvalues
from torchmmc.kernels.masses import frames_of
from torchmmc.kernels.traces import power_sums
from torchmmc.targets.spectral import SpectralTarget
from torchmmc.threads import shared_out


@dataclass(frozen=True)
class ManySteps:
    """`visited` holds the states after each trajectory, time by time."""

    visited: Spectrum
    accepted: NDArray[np.bool_]  # (time, chains)
    diverged: NDArray[np.bool_]
    energy_errors: Array


def many_steps(
    spectral: SpectralTarget,
    old: Spectrum,
    dynamics: Dynamics,
    step_size: float,
    steps: Sequence[int],
    seeds: Sequence[int],
) -> ManySteps:
    """Up to one trajectory for each of `steps` and `seeds`."""
    (chains, n), integrator, mirror = old.eigenvalues.shape, dynamics.integrator, dynamics.mirror
    assert spectral.slopes
    (offset, matrix), arrays = (
        spectral.slopes,
        frames_of(dynamics.mass).arrays(spectral.force_dtype),
    )
    traces, position = power_sums(old.eigenvalues, len(offset) - 1).numpy(), old.eigenvalues.numpy()
    guessed = (traces * (offset + traces @ matrix / 2)).sum(1) - old.repulsion.numpy()
    rule = arrays, (np.array(integrator.drifts), np.array(integrator.kicks)), spectral.slopes

    def part(rows: slice) -> tuple[Array, Array]:
        state = position[rows].copy(), guessed[rows].copy()
        times = (np.array(seeds) + rows.start) % 2**32, np.array(steps)
        return jit_eigenvalues.many_steps(*state, *times, (step_size, *STEP_JITTER), mirror, *rule)

    # Random numbers depend on how the chains are shared out, so that must not depend on the length.
    proposals, rows = zip(*shared_out(part, chains, 1e-7 * n**2), strict=True)
    columns = np.concatenate(rows, 2).transpose(1, 0, 2)
    kinetic, barred, repulsion, *_, log_uniform, guess = columns
    flat = torch.from_numpy(columns[3:-2].reshape(len(offset), -1).T)
    actions = spectral.of_traces(flat).double().numpy().reshape(kinetic.shape)

    # Row 0 of these is the start, and `held` says at which row the kernel had each chain.
    spectra = np.concatenate([position[None], np.concatenate(proposals, 1)])
    actions = np.concatenate([old.action.numpy()[None], actions])
    repulsion = np.concatenate([old.repulsion.numpy()[None], repulsion])
    each, time = np.arange(chains), np.arange(len(kinetic))[:, None]
    held = np.maximum.accumulate(np.insert(np.where(guess, time + 1, 0), 0, 0, axis=0))
    with np.errstate(invalid="ignore"):
        energies = actions - repulsion
        errors = energies[1:] - energies[held[:-1], each] + kinetic
        accepted = (log_uniform < barred - errors) & np.isfinite(energies[1:])
    length = 1 + min([len(time) - 1, *np.flatnonzero((accepted != guess).any(1))])
    held = np.where(accepted, time + 1, held[:-1])[:length]

    states = [torch.from_numpy(values[held, each]) for values in (spectra, actions, repulsion)]
    visited = Spectrum(*(values.flatten(0, 1) for values in states))
    wild = diverged(*map(torch.from_numpy, (energies[1:], errors, kinetic))).numpy()
    return ManySteps(visited, accepted[:length], wild[:length], errors[:length])
