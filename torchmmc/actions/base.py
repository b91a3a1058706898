"""The base classes of all actions. The weight of a configuration is exp(−S)."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torchmmc import checks
from torchmmc.actions.couplings import recording
from torchmmc.actions.fermions import Fermions
from torchmmc.errors import InputError
from torchmmc.hermitian import hermitian_part, pack
from torchmmc.machine import CPU
from torchmmc.spaces.base import Space
from torchmmc.spaces.matrices import Hermitian
from torchmmc.spaces.terms import Term
from torchmmc.spaces.traces import matrix_traces

_MOST_MATRICES = 4096  # a search keeps tables of all their pairs


class Action(torch.nn.Module):
    """An action of Hermitian N×N matrices. Subclass it and write `forward`.

    Args:
        N: the size of a matrix.
        matrices: None for `phi` of shape (chains, N, N), or M for (chains, M, N, N).
        traceless: whether the matrices are traceless; one flag, or one for each matrix.
        fermions: those whose operator the method `dirac(self, phi, psi)` applies. `forward` is
            then S without them.
    """

    _fermions: Fermions | None = None
    _legend = ""  # what a run prints below the formula

    def __init_subclass__(cls, **keys: Any) -> None:
        super().__init_subclass__(**keys)
        if "__init__" in vars(cls):
            cls.__init__ = recording(cls.__init__)  # type: ignore[method-assign]

    def __init__(
        self,
        N: int,
        matrices: int | None = None,
        traceless: bool | Sequence[bool] = False,
        fermions: Fermions | None = None,
    ) -> None:
        super().__init__()
        self.N = checks.whole("model.N", N, 2)
        self.matrices = None if matrices is None else checks.whole("model.matrices", matrices, 1)
        count = self.matrices or 1
        if count > _MOST_MATRICES:
            raise InputError(f"model.matrices must be at most {_MOST_MATRICES}, not {count}")
        flags = traceless if isinstance(traceless, Sequence) else [traceless] * count
        if len(flags) != count:
            raise InputError(f"traceless must be one flag or {count} flags, not {len(flags)}")
        self.traceless = tuple(checks.flag("traceless", flag) for flag in flags)
        if fermions is None:
            return
        if not isinstance(fermions, Fermions):
            raise InputError(f"fermions must be a torchmmc.Fermions, not {fermions!r}")
        # This class has no such method, since an action without fermions may use the name.
        if not callable(getattr(self, "dirac", None)):
            raise InputError("an Action with fermions must define dirac(self, phi, psi)")
        self._fermions = fermions

    def forward(self, phi: Tensor) -> Tensor:
        """S of shape (chains,), for complex Hermitian `phi`. A complex S gives a phase."""
        raise NotImplementedError("an Action must define forward(self, phi)")

    def observables(self, phi: Tensor) -> dict[str, Tensor]:
        """Further quantities to record at each draw, real and of shape (chains, ...)."""
        return {}

    def starts(self) -> dict[str, Tensor]:
        """Backgrounds that may be vacua, by name, each shaped like one chain's `phi`."""
        return {}

    def _dirac(self, phi: Tensor, psi: Tensor) -> Tensor:
        return cast(Tensor, cast(Any, self).dirac(phi, psi))

    def _fermion_matrix(self, phi: Tensor) -> Tensor:
        """The operator of the fermions as a matrix."""
        return cast(Fermions, self._fermions).matrix(self._dirac, phi)

    def _follow_keys(self) -> None:
        """Bring what is derived from the couplings up to date, after a change in place."""

    def _make_space(self, device: torch.device) -> Space:
        """The space of the action's variables. See docs/architecture.md."""
        return Hermitian(self.N, self.matrices, self.traceless, device)

    def _make_terms(self, space: Space) -> list[Term]:
        """Further terms, which are added to `forward`."""
        return []


class TraceAction(Action):
    """An action of tr Φ, … tr Φ^degree alone. Subclass it and write `from_traces`."""

    def __init__(self, N: int, degree: int = 4) -> None:
        super().__init__(N)
        self.degree = checks.whole("degree", degree, 2)

    def from_traces(self, t: Tensor) -> Tensor:
        """S of shape (...,), where t[..., k] = tr Φ^k for k = 0 … degree."""
        raise NotImplementedError("a TraceAction must define from_traces(self, t)")

    def forward(self, phi: Tensor) -> Tensor:
        return self.from_traces(matrix_traces(phi, self.degree))


class EigenvalueAction(Action):
    """A symmetric function of the eigenvalues. Subclass it and write `from_eigenvalues`."""

    def __init__(self, N: int) -> None:
        super().__init__(N)

    def from_eigenvalues(self, eigenvalues: Tensor) -> Tensor:
        """S of shape (...,) for eigenvalues (..., N) in any order; NaN or +inf for no weight."""
        raise NotImplementedError("an EigenvalueAction must define from_eigenvalues(self, ...)")

    def forward(self, phi: Tensor) -> Tensor:
        return self.from_eigenvalues(torch.linalg.eigvalsh(phi).clone())


class PackedAction(Action):
    """A built-in, even action of packed matrices, which spares HMC all complex arithmetic."""

    def of_packed(self, packed: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, phi: Tensor) -> Tensor:
        return self.of_packed(pack(hermitian_part(phi)))


def register_couplings(action: Action, **couplings: float) -> None:
    """Check each coupling and keep it on the action as a tensor."""
    for name, value in couplings.items():
        number = checks.finite(f"model.{name}", value)
        action.register_buffer(name, torch.tensor(number, dtype=torch.float64, device=CPU))


def unbounded(fix: str) -> InputError:
    return InputError(f"the action is unbounded below or its weight cannot be normalised: {fix}")


def is_built_in(thing: Any) -> bool:
    """Whether a class or a function is this package's own, and so may change with its releases."""
    return str(thing.__module__).startswith("torchmmc.")
