"""A compiled copy of an energy, which is used only for as long as it agrees with torch."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchmmc.backends.compiled import Compiled, Runner
from torchmmc.backends.cpu import Cpu
from torchmmc.backends.cuda.backend import Cuda
from torchmmc.backends.cuda.nvrtc import CardError
from torchmmc.backends.eager import EAGER
from torchmmc.backends.system import Backend, Function
from torchmmc.backends.withdrawal import CARD, EVERY, SINGLE, withdraw, withdrawn
from torchmmc.compiler.rows import NotCompiled
from torchmmc.errors import first_line
from torchmmc.machine import CPU, out_of_memory
from torchmmc.randomness import normal

log = logging.getLogger("torchmmc")


_BACKENDS: dict[str, type[Compiled]] = {"cpu": Cpu, "cuda": Cuda}
_HUGE = 1e100  # beyond it, the order of the operations decides what overflows
_LOST = 0.3  # the relative error of a force that no longer steers a trajectory
_EXACT, _ROUGH = 1e-8, 1e-4  # the relative errors allowed to a force, and to one that only steers
_SHAKE = 1e-12  # a relative change of the variables that stands for rounding
_SCALES = (1e-3, 3e-2, 0.3, -1.0, 3.0, 30.0, 1e3)


@dataclass
class Compilation:
    """The compiled copy of `energy` and `gradient`, which are torch's, in double precision.

    Attributes:
        scaled: the coordinates after each variable is multiplied by a factor near 1. That shows
            how much rounding can change a result.
        compiled: what to run; None for the `reason`.
    """

    energy: Function
    gradient: Function
    scaled: Callable[[Tensor, Tensor], Tensor] = torch.mul
    compiled: Compiled | None = None
    reason: str = ""
    _double: Compiled | None = field(default=None, repr=False)

    def attempt(self, formula: Function, probes: Tensor, single: bool) -> None:
        """Compile `formula`, and check it around the `probes`, at which it is finite."""
        if reason := withdrawn().get(EVERY) or (probes.is_cuda and withdrawn().get(CARD)):
            self._give_up(reason)
            return
        try:
            self._compile(formula, probes)
            if single and SINGLE not in withdrawn():
                self._round(probes)
        except NotCompiled as refusal:
            self._give_up(str(refusal))
        except CardError as error:
            self._give_up(f"the CUDA kernels cannot be used: {error}", logging.WARNING)

    def _compile(self, formula: Function, probes: Tensor) -> None:
        if not (kind := _BACKENDS.get(probes.device.type)):
            raise NotCompiled(f"there are no kernels for {probes.device.type}")
        try:
            self.compiled = self._double = kind.of(formula, probes[:1])
        except CardError:
            raise
        except Exception as error:
            cause = "lack of memory" if out_of_memory(error) else first_line(error)
            raise NotCompiled(f"tracing it failed ({cause})") from error
        sized = torch.cat(
            [scale * probes[k % len(probes)][None] for k, scale in enumerate(_SCALES)]
        )
        # Far out, torch's own force can be rough: its derivative of `matrix_exp` loses digits.
        for batch in (probes, *sized.split(4)):
            try:
                if fault := self._fault(batch, _EXACT if batch is probes else _ROUGH):
                    raise NotCompiled(f"its compiled {fault} differs from torch's on test matrices")
            except Exception:  # far from where it is meant for, a user's code may refuse
                if batch is probes:
                    raise

    def _round(self, probes: Tensor) -> None:
        """Take the force in single precision, if it is nearly the same."""
        assert self.compiled
        rounded, expected = self.compiled.in_single_precision(), self.compiled.gradients(probes)
        if (rounded.gradients(probes) - expected).norm() <= _ROUGH * expected.norm():
            self.compiled = rounded

    @property
    def status(self) -> bool | str:
        """True, or the reason why it is not compiled, as the summary gives it."""
        return self.reason or True

    @property
    def backend(self) -> Backend:
        return self.compiled or EAGER

    def precise_gradient(self, x: Tensor) -> Tensor:
        return self._double.gradients(x) if self.compiled and self._double else self.gradient(x)

    @property
    def precise_slope(self) -> Runner | None:
        """The program of `precise_gradient`."""
        return self._double.slope if self.compiled and self._double else None

    def _give_up(self, reason: str, level: int = logging.INFO) -> None:
        self.compiled, self.reason = None, reason
        log.log(level, "the action is not compiled, and so is slower: %s", reason)

    def values(self, x: Tensor) -> Tensor:
        """The energy, compiled where it can be. Only torch may say that there is a wall."""
        if not self.compiled:
            return self.energy(x)
        values = self.compiled.values(x)
        if (walls := ~values.isfinite()).any():
            values[walls] = self.energy(x[walls])
        return values

    def confirm(self, x: Tensor, forces: bool = False) -> None:
        """Compare at the chains' own positions, and raise `Withdrawn` where the two differ."""
        if not (self.compiled and self._double):
            return
        if fault := self._fault(x := x.double(), _EXACT if forces else None):
            withdraw(EVERY, f"its compiled {fault} differs from torch's on the chains")
        if forces and self.compiled is not self._double:
            rounded, expected = (
                own.gradients(x).flatten(1) for own in (self.compiled, self._double)
            )
            lost = ~((rounded - expected).norm(dim=1) <= _LOST * expected.norm(dim=1))
            if 2 * lost.sum() > len(x):
                withdraw(SINGLE, "its force is lost in single precision on the chains")

    def _fault(self, x: Tensor, force_tolerance: float | None) -> str | None:
        assert self._double
        ours, theirs = self._double.values(x), self.energy(x)
        finite = theirs.abs() < _HUGE
        if (odd := (ours.abs() < _HUGE) != finite).any() and not self._is_borderline(x[odd]):
            return "value"
        finite &= ~odd
        if not (x := x[finite]).numel():
            return None
        if not self._close(ours[finite], theirs[finite], self.energy, x, 1e-11):
            return "value"
        if force_tolerance and not self._close(
            self._double.gradients(x), self.gradient(x), self.gradient, x, force_tolerance
        ):
            return "force"
        return None

    def _shaken(self, x: Tensor, generator: torch.Generator) -> Tensor:
        return self.scaled(x, 1 + _SHAKE * normal(generator, x.shape).to(x.device))

    def _close(
        self, ours: Tensor, theirs: Tensor, function: Function, x: Tensor, tolerance: float
    ) -> bool:
        """Whether two results agree up to rounding, which is large where terms cancel.

        A point that rounding could take beyond a wall says nothing.
        """

        def sizes(values: Tensor) -> Tensor:
            return values.reshape(len(x), -1).abs().amax(1)

        misfits, allowed = sizes(ours - theirs), tolerance * (sizes(theirs) + 10)
        generator = torch.Generator(CPU).manual_seed(0)
        for _ in range(3):
            if (misfits <= allowed).all():
                break
            changes = sizes(function(self._shaken(x, generator)) - theirs)
            allowed = allowed + 10 * changes.nan_to_num(math.inf, math.inf)
        return bool((misfits <= allowed).all())

    def _is_borderline(self, x: Tensor) -> bool:
        """Whether, at each of these points, rounding decides if torch's energy is finite."""
        shaken = self._shaken(torch.cat([x] * 16), torch.Generator(CPU).manual_seed(0))
        finite = self.energy(torch.cat([x, shaken])).view(-1, len(x)).abs() < _HUGE
        return bool((finite.any(0) & ~finite.all(0)).all())
