"""The mean of a weight's phase in each vacuum. The search itself weighs only its modulus."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmmc.data import Array
from torchmmc.vacua.vacua import Vacua, shares

CLEAR = 5.0  # errors, by which a mean phase or an imaginary part must differ from zero


class Signs(NamedTuple):
    """The mean of e^(iθ) in each vacuum, and its error. Where it is not known, it is 0 ± 1."""

    means: NDArray[np.complex128]
    errors: Array

    def total(self, vacua: Vacua, members: Any = slice(None)) -> tuple[complex, float]:
        """The mean over some of the vacua, and its error."""
        own, means = shares(vacua.log_weights[members]), self.means[members]
        mean = complex(own @ means)
        of_weights = np.abs(means - mean) * np.nan_to_num(vacua.errors[members])
        return mean, float(np.linalg.norm(own * np.hypot(self.errors[members], of_weights)))

    def weight(self, vacua: Vacua, members: Any) -> tuple[float, float]:
        """`Vacua.total` with the phase. A mean phase within its error counts as that large."""
        (log_weight, error), (mean, spread) = vacua.total(members), self.total(vacua, members)
        size = max(abs(mean), spread)
        return log_weight + float(np.log(size)), float(np.hypot(error, spread / size))
