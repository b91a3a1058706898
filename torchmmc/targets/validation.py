"""Checks that an action keeps its contract, made before the first step."""

import contextlib
import functools
import logging
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.data import skew
from torchmmc.errors import InputError
from torchmmc.hermitian import hermitian_part
from torchmmc.machine import CPU, out_of_memory
from torchmmc.randomness import normal
from torchmmc.spaces.base import Space
from torchmmc.targets.domain import is_outside_domain
from torchmmc.targets.formula import Formula
from torchmmc.targets.operators import Trial
from torchmmc.targets.target import Target

log = logging.getLogger("torchmmc")

_ZERO_MODES = (
    ". A determinant that vanishes for all matrices needs a mass, or its zero modes removed"
)


def called(
    what: str, function: Callable[[Tensor], Any], argument: Tensor, seen: Tensor | None = None
) -> Any:
    """Call a user's function, and say so if it raises. It may have `seen` only a part."""
    try:
        return function(argument)
    except Exception as error:
        if out_of_memory(error):
            raise
        seen = argument if seen is None else seen
        raise InputError(
            f"{what} raised {type(error).__name__} on a {seen.dtype} tensor of shape "
            f"{tuple(seen.shape)}: {error}"
        ) from error


def require_real(what: str, result: Any) -> Tensor:
    if not isinstance(result, Tensor):
        raise InputError(f"{what} must return a torch tensor, not {type(result).__name__}")
    if result.is_complex():
        raise InputError(f"{what} is not real: it returns {result.dtype}; return its .real")
    return result


def agree(one: Tensor, other: Tensor, tolerance: float = 1e-6) -> bool:
    """Whether two results of an action are the same.

    Rounding depends on the batch, and a value near zero may be nothing but rounding.
    """
    if tolerance and (one.is_floating_point() or one.is_complex()):
        tolerance = max(tolerance, 1e3 * torch.finfo(one.dtype).eps)
    one, other = (x.to(torch.promote_types(x.dtype, torch.float64)) for x in (one, other))
    return torch.allclose(one, other, tolerance, tolerance / 100, equal_nan=True)


def _values(target: Target, phi: Tensor) -> Tensor:
    """S as the action's own code gives it, with any fermions."""
    return functools.reduce(torch.add, (_part(target, each, phi) for each in target.formulas))


def _part(target: Target, formula: Formula, phi: Tensor) -> Tensor:
    name = formula.what
    values = called(name, *formula.written(target.space.one_site(phi)))
    if not isinstance(values, Tensor) or target.site is not target:  # a circle takes no phase
        values = require_real(name, values)
    if values.shape != (len(phi),):
        raise InputError(
            f"{name} has the wrong shape: it returns {tuple(values.shape)} for {len(phi)} chains, "
            f"but must return one number for each, shape ({len(phi)},)"
        )
    return values


def check_action(target: Target, start: Tensor) -> None:
    name = f"the action {type(target.action).__name__}"
    start = start.to(torch.complex128)
    target.space.check()
    at_start = _values(target, start)
    if not at_start.isfinite().all():
        fault = "NaN" if at_start.isnan().any() else "infinite"
        raise InputError(
            f"{name} is {fault} at the start; check its formula, its couplings and init"
            + _ZERO_MODES * (fault == "infinite")
        )
    if _is_rounding_noise(target):
        raise InputError(
            f"{name} is rounding noise: it jumps when the last digits of the matrices change"
            + _ZERO_MODES
        )

    nearby = usable(target, start[0] + 0.01 * target.space.probes()).requires_grad_()
    for formula in target.formulas:
        with torch.enable_grad():
            if not _part(target, formula, nearby).requires_grad:
                raise InputError(
                    f"autograd cannot differentiate {formula.what}; compute it from its argument "
                    "with torch operations, without .item(), .detach() or NumPy"
                )
    together, alone = (_values(target, nearby.detach()[first:]) for first in (0, 1))
    if not agree(alone, _values(target, nearby.detach()[1:])):
        raise InputError(
            f"{name} is random: two calls with the same matrices give different values, and an "
            "accept test needs one; draw any noise once, when the action is built"
        )
    if not agree(together[1:], alone):
        raise InputError(
            f"{name} mixes the chains: its value for one depends on the others; "
            "sum over the matrix axes only"
        )
    for formula in target.formulas:
        formula.check_form(target.parent)
    if own := target.time_fermions:
        trial = Trial(target.action, target.site.finite_probes)
        called(trial.what, trial.image, trial.one, trial.phi)
        own.check()


def _shaken(target: Target, packed: Tensor, share: float) -> Tensor:
    """The energies of a few copies of one chain's matrices, with other last digits."""
    noise = normal(torch.Generator(CPU).manual_seed(0), (6, *packed.shape)).to(target.device)
    return target.energy(packed * (1 + share * noise))


def _is_rounding_noise(target: Target) -> bool:
    """Whether S is noise at every size, as the log of a vanishing determinant is.

    A large S has large rounding errors too, so somewhere they must be large beside S itself.
    """
    probe, shares = target.space.pack(target.finite_probes)[2], []
    for size in (1, 1e-3, 30):
        try:
            values = _shaken(target, size * probe, 1e-14)
        except Exception:  # far from where it is meant for, a user's code may refuse
            continue
        if len(finite := values[values.isfinite()]):
            scatter = finite.max() - finite.min() if len(finite) == len(values) else math.inf
            if scatter < 0.01 or not agree(values, _shaken(target, size * probe, 1e-14), 0):
                return False
            shares.append(float(scatter / finite.abs().max()))
    return max(shares, default=0) > 1e-5


def usable(target: Target, start: Tensor) -> Tensor:
    """The start, or where that lies on a wall or beyond it, other matrices for as many chains."""

    def candidates() -> Iterator[Tensor]:
        yield start
        yield target.space.physical(target.finite_probes)
        yield torch.zeros_like(start)
        yield from (target.space.unpack(packed)[None] for packed in offered_starts(target).values())

    for phi in candidates():
        try:
            nudge = 1e-9 * target.space.probes()[2] * (phi[0].abs().max() + 1e-3)
            around = (phi, *((phi[:1] + sign * nudge for sign in (1, -1)) if phi is start else ()))
            if all(_values(target, each).isfinite().all() for each in around):
                rows = torch.arange(len(start), device=start.device) % len(phi)
                return start if phi is start else phi[rows]
        except InputError as error:
            if not is_outside_domain(error.__cause__):
                raise
    return start


def offered_starts(target: Target) -> dict[str, Tensor]:
    """The backgrounds from the action's `starts()`, checked and packed."""
    name = f"{type(target.action).__name__}.starts()"
    try:
        starts = target.action.starts()
    except Exception as error:
        raise InputError(f"{name} raised {type(error).__name__}: {error}") from error
    if not isinstance(starts, Mapping):
        raise InputError(f"{name} must return a dict of names and matrices, not {type(starts)}")
    found = {}
    for key, value in starts.items():
        source = f"{name}[{key!r}]"
        phi = given_matrices(value, source, target, None).reshape(1, *target.space.shape)
        found[str(key)] = target.space.pack(target.space.physical(phi.to(target.device)))[0]
        if not target.energy(found[str(key)][None]).isfinite():
            raise InputError(f"the action is not finite at {source}")
        if float(_shaken(target, found[str(key)], 1e-15).std()) > 1:
            raise InputError(
                f"at {source} the rounding of the action is larger than its fluctuations; check "
                "the couplings"
            )
    return found


def use_single_force(target: Target, start: Tensor) -> None:
    """Ask for forces in single precision, before anything is compiled.

    Autograd's force stays double if the action cannot give that.
    """
    site, space, target.precision.single = target.site, target.site.space, True
    x = space.pack(target.space.one_site(start[:1]).to(torch.complex128) + 0.1 * space.probes())
    x = x if site.energy(x).isfinite().all() else space.pack(site.finite_probes)
    expected = site.precise_gradient(x)
    with contextlib.suppress(RuntimeError):  # its formula may make double-precision constants
        if (site.gradient(x, torch.float32) - expected).norm() <= 1e-4 * expected.norm():
            target.precision.dtype = torch.float32
            return
    log.debug("the action does not run in single precision, so autograd's force stays double")


def _start_shapes(space: Space, chains: int) -> list[tuple[int, ...]]:
    """All shapes that a start may have."""
    fullest, n = space.given_shapes[-1], space.N
    shapes = [*space.given_shapes, (1, *fullest), (chains, *fullest)]
    return shapes + [(n,), (n, n)] * (space.count == 1)


def given_matrices(given: Any, source: str, target: Target, chains: int | None) -> Tensor:
    """Check an array of matrices, or of one matrix's eigenvalues. `chains` may each have one."""
    if isinstance(given, list | tuple) and given and all(isinstance(g, Tensor) for g in given):
        given = [matrix.detach().cpu().resolve_conj().numpy() for matrix in given]
    try:
        values = np.asarray(
            given.detach().cpu().resolve_conj() if isinstance(given, Tensor) else given
        )
    except ValueError as error:
        raise InputError(f"{source} is not an array: {error}") from error
    if values.dtype.kind not in "iufc":
        raise InputError(f"{source} must hold numbers, not values of type {values.dtype}")
    shapes = _start_shapes(target.space, chains or 1)
    if values.shape not in shapes:
        asking = f"this model and run.chains={chains} need" if chains else "this model needs"
        raise InputError(
            f"{source} has shape {values.shape}, but {asking} one of "
            f"{', '.join(map(str, dict.fromkeys(shapes)))}; "
            f"check {_misfit(values.shape, target, chains)}"
        )
    if not np.isfinite(values).all():
        raise InputError(f"{source} holds NaN or infinite values")
    phi = torch.from_numpy(values.astype(np.complex128))
    phi = torch.diag(phi) if phi.ndim == 1 else phi
    if skew(phi, phi):
        each = phi.reshape(-1, *phi.shape[-2:])
        index = int((each - each.mH).abs().amax((1, 2)).argmax())
        worst, which = (
            each[index],
            f"matrix {index % target.space.count + 1} of " * (target.space.count > 1),
        )
        if not skew(1j * worst, phi):
            raise InputError(f"{which}{source} is anti-Hermitian; multiply it by i")
        one_sided = not (worst.triu(1).any() and worst.tril(-1).any())
        fix = "it is triangular: fill in the other half" if one_sided else "save (Φ + Φ†)/2 instead"
        raise InputError(
            f"{which}{source} is not Hermitian: |Φ − Φ†| reaches {skew(worst, phi):.3g}; {fix}"
        )
    return target.space.from_given(hermitian_part(phi))


def _misfit(shape: tuple[int, ...], target: Target, chains: int | None) -> str:
    """The key of the last axis that has another length than the model's, or is one too many."""
    keys = ["model.N", *target.space.sizes, *["run.chains"] * bool(chains)]
    lengths = [*target.space.given_shapes[-1][::-1], chains]
    wrong = (key for key, a, b in zip(keys, shape[::-1], lengths, strict=False) if a != b)
    return next(wrong, "model.matrices")
