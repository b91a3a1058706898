"""Rays along the valleys in which several matrices commute.

One eigenvalue goes out to a distance t, and the rest of its row shrinks as 1/t in all the other
matrices. Where S stays level on that way, the weight falls only as the valley narrows.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchmmc.hermitian import eigh, hermitian_part, pack, unpack
from torchmmc.spaces.repulsion import log_repulsion
from torchmmc.targets.target import Target

RATIO = 5.0  # of the distances; farther out, a determinant would be mere rounding
_DISTANCES = 4 * RATIO ** np.arange(4)  # in widths of the spectrum
_MOST_MATRICES = 4  # whose eigenvalue goes out; the others are taken to be alike
_SLACK, _STEADY = 0.02, 0.1  # by which the last two powers may differ: absolute, and relative


def valleys(target: Target, point: Tensor) -> Iterator[tuple[float, Tensor]]:
    """The valleys that pass through a packed draw.

    Each has the power p of its weight t^(−p), and three packed states far out.
    """
    phi, count, n = (
        unpack(target.space.physical(point)),
        target.space.count,
        target.N,
    )
    growth = target.space.identity.new_tensor(_DISTANCES)
    for index in np.unique(np.linspace(0, count - 1, _MOST_MATRICES).round().astype(int)).tolist():
        spectrum, vectors = eigh(phi[index])
        spectra = spectrum.repeat(len(growth), 1)
        spectra[:, -1] += growth * (spectrum[-1] - spectrum[0])
        for turning in (True, False):  # whether the eigenvalue may go out in the other matrices too
            x = (vectors.mH @ phi @ vectors).repeat(len(growth), 1, 1, 1)
            x[..., -1, :-1] /= growth[:, None, None]
            x[..., :-1, -1] /= growth[:, None, None]
            x[..., -1, -1] *= growth[:, None] ** turning
            x[:, index] = torch.diag_embed(spectra)
            states = target.space.physical(pack(hermitian_part(vectors @ x @ vectors.mH)))
            volume = (count - 1) * (turning - 2 * (n - 1)) * growth.log()
            profile = target.energy(states) - log_repulsion(spectra) - volume
            near, middle, far = (profile.diff() / np.log(RATIO)).tolist()
            # Corrections to a power fall as 1/t, where those of a small mass grow.
            if abs(far - middle) < min(abs(middle - near) / 2 + _SLACK, _STEADY * (1 + abs(far))):
                yield far + (far - middle) / (RATIO - 1), states[1:]
                break
