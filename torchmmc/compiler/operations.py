"""torch's operations on traced values, by their names in ATen.

Views need no entry here, and what torch composes of other operations never arrives. A function
may leave out axes of length one, since its result is given the shape of torch's own.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchmmc.compiler.functions import (
    batched,
    cholesky,
    eigen,
    exponential,
    inverse,
    singular_values,
)
from torchmmc.compiler.matrices import matmul
from torchmmc.compiler.values import Real, Value

Operand = Value | complex
Axes = Sequence[int] | int | None

# These only move entries about. Each has the places of the arguments whose entries it moves.
REARRANGING = {
    **dict.fromkeys(("cat", "stack", "clone", "roll", "flip", "repeat", "triu", "tril"), (0,)),
    **dict.fromkeys(("index", "index_select", "gather", "take", "diag_embed", "block_diag"), (0,)),
    **dict.fromkeys(("slice_scatter", "select_scatter", "diagonal_scatter"), (0, 1)),
    **{"diagonal_copy": (0,), "constant_pad_nd": (0,), "index_put": (0, 2), "index_copy": (0, 3)},
}


def _reals(*operands: Operand) -> list[Real]:
    traced = next(x for x in operands if isinstance(x, Value))
    return [traced.lifted(x).real for x in operands]


def _function(name: str) -> Callable[..., Value]:
    def apply(*operands: Operand) -> Value:
        first, *others = _reals(*operands)
        return Value(first.apply(name, *others))

    return apply


_less, _equal, _maximum, _log1p = map(_function, ("less", "equal", "maximum", "log1p"))


def _minimum(a: Operand, b: Operand) -> Value:
    return -_maximum(-a, -b)


def _not(a: Value) -> Value:
    return _equal(a, 0)


def _where(flags: Value, a: Operand, b: Operand) -> Value:
    a, b = flags.lifted(a), flags.lifted(b)
    imaginary = flags.re.select(a.imag, b.imag) if a.im or b.im else None
    return Value(flags.re.select(a.re, b.re), imaginary)


def _abs(a: Value) -> Value:
    return Value(a.modulus())


def _angle(a: Value) -> Value:
    return Value(a.imag.apply("atan2", a.re))


def _exp(a: Value) -> Value:
    size = Value(a.re.apply("exp"))
    return size * Value(a.im.apply("cos"), a.im.apply("sin")) if a.im else size


def _log(a: Value, is_complex: bool = False) -> Value:
    if is_complex:
        return Value(a.modulus().apply("log"), _angle(a).re)
    return Value(a.real.apply("log"))


def _power(a: Operand, exponent: Operand, is_complex: bool = False) -> Value:
    numbers = exponent.numbers() if isinstance(exponent, Value) else np.asarray(exponent)
    if numbers is not None and isinstance(a, Value) and np.isin(numbers, range(-64, 65)).all():
        if len(values := np.unique(numbers.real)) == 1:
            shape = np.broadcast_shapes(a.shape, numbers.shape)
            return _whole_power(a, int(values[0])).expanded(shape)
        choices = [(a.lifted(numbers == k), _whole_power(a, int(k))) for k in values]
        return functools.reduce(
            lambda rest, own: _where(own[0], own[1], rest), choices, a.lifted(0)
        )
    if is_complex:
        base = a if isinstance(a, Value) else exponent.lifted(a)  # type: ignore[union-attr]
        return _exp(_log(base, True) * exponent)
    return _function("power")(a, exponent)


def _whole_power(a: Value, k: int) -> Value:
    if k < 0:
        return _whole_power(a.lifted(1) / a, -k)
    if k <= 1:
        return a if k else a.lifted(np.ones(a.shape))
    half = _whole_power(a * a, k // 2)
    return half * a if k % 2 else half


def _clamp(a: Value, min: Operand | None = None, max: Operand | None = None) -> Value:
    a = a if min is None else _maximum(a, min)
    return a if max is None else _minimum(a, max)


def _logaddexp(a: Value, b: Value) -> Value:
    larger = _maximum(a, b)
    gap = _where(_equal(a, b), 0, _minimum(a, b) - larger)  # they may both be infinite
    return larger + _log1p(_exp(gap))


def _softplus(a: Value, beta: float = 1, threshold: float = 20) -> Value:
    return _where(_less(threshold, a * beta), a, _logaddexp(a * beta, a.lifted(0)) / beta)


def _nan_to_num(a: Value, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Value:
    largest = np.finfo(float).max
    high = _where(_equal(a, math.inf), largest if posinf is None else posinf, a)
    low = _where(_equal(a, -math.inf), -largest if neginf is None else neginf, high)
    return _where(_equal(a, a), low, nan or 0)


def _axes(a: Value, dim: Axes) -> list[int]:
    listed = [dim] if isinstance(dim, int) else dim or range(len(a.shape))
    return [axis % len(a.shape) for axis in listed if a.shape]


def _sum(a: Value, dim: Axes = None, keepdim: bool = False, dtype: Any = None) -> Value:
    return a.summed(_axes(a, dim))


def _mean(a: Value, dim: Axes = None, keepdim: bool = False, dtype: Any = None) -> Value:
    return _sum(a, dim) / math.prod(a.shape[axis] for axis in _axes(a, dim))


def _variance(a: Value, dim: Axes = None, correction: Any = None, keepdim: bool = False) -> Value:
    count = math.prod(a.shape[axis] for axis in _axes(a, dim))
    squares = Value((a - _mean(a, dim)).squared_modulus())
    return _sum(squares, dim) / (count - (1 if correction is None else correction))


def _cumsum(a: Value, dim: int, dtype: Any = None) -> Value:
    size, turn = a.shape[dim], functools.partial(np.swapaxes, axis1=-1, axis2=dim)
    # Later entries are left out and not multiplied by zero, since they may be infinite.
    terms = _where(a.lifted(np.tri(size)), a.rearranged(turn)[..., None, :], 0)
    return terms.summed([-1])[..., 0].rearranged(turn)


def _reduction(combine: Callable[[Value, Value], Value]) -> Callable[..., Value]:
    def reduce(a: Value, dim: Axes = None, keepdim: bool = False, dtype: Any = None) -> Value:
        for axis in _axes(a, dim):
            a = a.rearranged(functools.partial(np.swapaxes, axis1=0, axis2=axis))
            while (half := a.shape[0] // 2) > 0:
                parts = [combine(a[:half], a[half : 2 * half]), a[2 * half :]]
                a = Value.concatenated(parts).reshaped(-1, *a.shape[1:])
            a = a.rearranged(functools.partial(np.swapaxes, axis1=0, axis2=axis))
        return a

    return reduce


_amax, _amin = _reduction(_maximum), _reduction(_minimum)


def _logsumexp(a: Value, dim: Axes, keepdim: bool = False) -> Value:
    return _reduction(_logaddexp)(a, dim)


def _norm(
    a: Value, ord: float = 2, dim: Axes = None, keepdim: bool = False, dtype: Any = None
) -> Value:
    if ord == 2:
        return Value(_sum(Value(a.squared_modulus()), dim).re.apply("norm"))
    if abs(ord) == math.inf:
        return (_amax if ord > 0 else _amin)(_abs(a), dim)
    if ord == 0:
        return _sum(_not(_not(_abs(a))), dim)
    return _power(_sum(_power(_abs(a), ord), dim), 1 / ord)


def _add_product(c: Value, a: Value, b: Value, beta: complex = 1, alpha: complex = 1) -> Value:
    product = matmul(a, b) if len(b.shape) > 1 else matmul(a, b[:, None])[:, 0]
    return product * alpha + c * beta if beta else product * alpha


def _times(a: Value, b: Value) -> Value:
    """The products of two batches of matrices, which may broadcast."""
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = (x.expanded(batch + x.shape[-2:]).reshaped(-1, *x.shape[-2:]) for x in (a, b))
    return matmul(a, b).reshaped(*batch, a.shape[1], b.shape[2])


def _fourier(a: Value, dim: Sequence[int], normalization: int, forward: bool) -> Value:
    for axis in dim:
        size, turn = a.shape[axis], functools.partial(np.swapaxes, axis1=-1, axis2=axis)
        waves, own = np.fft.fft(np.eye(size)) / size ** (normalization / 2), a.rearranged(turn)
        rows = matmul(own.reshaped(-1, size), a.lifted(waves if forward else waves.conj()))
        a = rows.reshaped(*own.shape).rearranged(turn)
    return a


def _inverse(a: Value, check_errors: bool = False) -> Value:
    return batched(inverse, a)[0]


def _solve(a: Value, b: Value, left: bool = True, check_errors: bool = False) -> Value:
    b = b[..., None] if len(b.shape) == 1 or b.shape == a.shape[:-1] else b
    return _times(_inverse(a), b) if left else _times(b, _inverse(a))


def _triangle(a: Value, upper: bool, unit: bool = False) -> Value:
    lower = np.tri(n := a.shape[-1], k=-unit)
    return _where(a.lifted(lower.T if upper else lower), a, a.lifted(unit * np.eye(n)))


def _solve_triangular(
    a: Value, b: Value, upper: bool, left: bool = True, unitriangular: bool = False
) -> Value:
    own = _inverse(_triangle(a, upper, unitriangular))
    return _times(own, b) if left else _times(b, own)


def _cholesky(a: Value, upper: bool = False, check_errors: bool = False) -> Value:
    (lower,) = batched(cholesky, a.adjoint() if upper else a)
    return lower.adjoint() if upper else lower


def _cholesky_inverse(factor: Value, upper: bool = False) -> Value:
    own = _inverse(_triangle(factor, upper))
    return _times(own, own.adjoint()) if upper else _times(own.adjoint(), own)


def _determinant(a: Value) -> Value:
    _, log, phase = batched(inverse, a)
    return phase * _exp(log)


def _eigh(a: Value, UPLO: str = "L", compute_v: bool = True) -> tuple[Value, ...]:
    vectors, values = batched(eigen, a if UPLO.upper() == "L" else a.adjoint())
    return (values, vectors) if compute_v else (values,)


def _svd(
    a: Value, full_matrices: bool = False, compute_uv: bool = True, driver: Any = None
) -> tuple[Value | None, ...]:
    return None, *batched(singular_values, a)


# A tuple stands for several results. Those that are None or left out may not be used.
OPERATIONS: dict[str, Callable[..., Value | tuple[Value | None, ...]]] = {
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a + b * -alpha,
    "rsub": lambda a, b, alpha=1: a * -alpha + b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "neg": lambda a: -a,
    "reciprocal": lambda a: a.lifted(1) / a,
    "addcmul": lambda c, a, b, value=1: c + a * b * value,
    "addcdiv": lambda c, a, b, value=1: c + a / b * value,
    "lerp": lambda a, b, share: a + (b - a) * share,
    "complex": lambda a, b: Value.of(
        *(x.re.expanded(np.broadcast_shapes(a.shape, b.shape)) for x in (a, b))
    ),
    "polar": lambda size, angle: size * _exp(angle * 1j),
    "conj_physical": Value.conj,
    "_conj_physical": Value.conj,
    "_to_copy": lambda a, **options: a,
    "copy": lambda a, b, non_blocking=False: b.expanded(a.shape),
    "fill": lambda a, b: a.lifted(b).expanded(a.shape),
    "zero": lambda a: a.lifted(0).expanded(a.shape),
    "abs": _abs,
    "angle": _angle,
    "exp": _exp,
    "cosh": lambda a: (_exp(a) + _exp(-a)) * 0.5,
    "sinh": lambda a: (_function("expm1")(a) - _function("expm1")(-a)) * 0.5,
    "tan": lambda a: _function("sin")(a) / _function("cos")(a),
    "atan": lambda a: _function("atan2")(a, 1),
    "sigmoid": lambda a: _exp(-_logaddexp(-a, a.lifted(0))),
    "logaddexp": _logaddexp,
    "softplus": _softplus,
    "relu": lambda a: _maximum(a, 0),
    "clamp": _clamp,
    "clamp_min": _maximum,
    "clamp_max": _minimum,
    "minimum": _minimum,
    **dict.fromkeys(("sign", "sgn"), lambda a: _less(0, a) - _less(a, 0)),
    "exp2": lambda a: _exp(a * math.log(2)),
    "nan_to_num": _nan_to_num,
    **{
        name: _function(name)
        for name in ("hypot", "expm1", "sin", "cos", "tanh", "erf", "atan2", "maximum")
    },
    "where": _where,
    "masked_fill": lambda a, flags, b: _where(flags, b, a),
    "sum": _sum,
    "mean": _mean,
    "var": _variance,
    "std": lambda *given, **more: Value(_variance(*given, **more).re.apply("norm")),
    "cumsum": _cumsum,
    "trace": lambda a: _sum(a.rearranged(np.diagonal)),
    "prod": _reduction(Value.__mul__),
    "amax": _amax,
    "amin": _amin,
    "max": _amax,
    "min": _amin,
    "logsumexp": _logsumexp,
    "linalg_vector_norm": _norm,
    "dot": lambda a, b: _sum(a * b),
    "vdot": lambda a, b: _sum(a.conj() * b),
    "mv": lambda a, b: matmul(a, b[:, None]),
    "mm": matmul,
    "bmm": matmul,
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _add_product),
    "_fft_c2c": _fourier,
    "linalg_inv_ex": _inverse,
    "_linalg_solve_ex": _solve,
    "_linalg_det": _determinant,
    "_linalg_slogdet": lambda a: batched(inverse, a)[:0:-1],
    "linalg_solve_triangular": _solve_triangular,
    "linalg_cholesky_ex": _cholesky,
    "cholesky_inverse": _cholesky_inverse,
    "cholesky_solve": lambda b, factor, upper=False: _times(_cholesky_inverse(factor, upper), b),
    "_linalg_eigh": _eigh,
    "_linalg_svd": _svd,
    "linalg_matrix_exp": lambda a: batched(exponential, a)[0],
}

# Whether these have a wall at zero depends on the type of their result, which they are told.
BRANCHED: dict[str, Callable[..., Value]] = {
    "log": _log,
    "log2": lambda a, is_complex: _log(a, is_complex) / math.log(2),
    "log10": lambda a, is_complex: _log(a, is_complex) / math.log(10),
    "log1p": lambda a, is_complex: _log(a + 1, True) if is_complex else _log1p(a),
    "pow": _power,
    "sqrt": lambda a, is_complex: _power(a, 0.5, True) if is_complex else _function("sqrt")(a),
    "rsqrt": lambda a, is_complex: _power(a, -0.5, is_complex),
}

# These give ones and zeros.
CONDITIONS: dict[str, Callable[..., Value]] = {
    "lt": _less,
    "gt": lambda a, b: _less(b, a),
    "le": lambda a, b: _less(a, b) + _equal(a, b),
    "ge": lambda a, b: _less(b, a) + _equal(a, b),
    "eq": _equal,
    "ne": lambda a, b: _not(_equal(a, b)),
    "isnan": lambda a: _not(_equal(a, a)),
    "isinf": lambda a: _equal(a, math.inf) + _equal(a, -math.inf),
    **dict.fromkeys(("logical_not", "bitwise_not"), _not),
    **dict.fromkeys(("logical_and", "bitwise_and", "mul"), lambda a, b: _not(_not(a) + _not(b))),
    **dict.fromkeys(("logical_or", "bitwise_or", "add"), lambda a, b: _not(_not(a) * _not(b))),
    "all": lambda a, *axes, **more: _not(_sum(_not(a), *axes, **more)),
    "any": lambda a, *axes, **more: _not(_not(_sum(_not(_not(a)), *axes, **more))),
    "_to_copy": lambda a, **options: _not(_not(a)),
}
