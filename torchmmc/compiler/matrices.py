"""Products of traced matrices, each in the cheapest way."""

import itertools

import numpy as np
from numpy.typing import NDArray

from torchmmc.compiler.multiples import adjoint, factor_between
from torchmmc.compiler.rows import Rows
from torchmmc.compiler.tape import Product, Tape
from torchmmc.compiler.values import Value


def matmul(a: Value, b: Value) -> Value:
    """The product of two matrices, or of two batches of the same length."""
    if len(a.shape) == 3:
        if _is_sparse(a):
            return _by_entries(a, b)
        if _is_sparse(b.transposed()):
            return _by_entries(b.transposed(), a.transposed()).transposed()
        products = [matmul(a[k], b[k]) for k in range(a.shape[0])]
        return Value.concatenated(products).reshaped(*a.shape[:2], b.shape[2])
    (m, k), n = a.shape, b.shape[1]
    if (left := a.numbers()) is not None and (right := b.numbers()) is not None:
        return Value.constant(a.tape, np.einsum("ik,kj->ij", left, right))
    if _is_sparse(a) or min(m, k, n) == 1:
        return _by_entries(a, b)
    if _is_sparse(b.transposed()):
        return _by_entries(b.transposed(), a.transposed()).transposed()
    if bool(a.im) == bool(b.im):
        return _dense(a, b)
    if a.im:
        return a.each(lambda part: _dense(Value(part), b).re)
    return b.each(lambda part: _dense(a, Value(part)).re)


def _present(a: Value) -> NDArray[np.bool_]:
    return np.asarray(a.re.flat.lengths + a.imag.flat.lengths > 0).reshape(a.shape)


def _is_sparse(a: Value) -> bool:
    """Whether a product by this matrix, or by each of a batch, is cheaper entry by entry.

    Constants fold into the neighbouring sums, so more of them are worth it.
    """
    each_row = _present(a).sum((-2, -1)).max() / a.shape[-2]
    return bool(each_row <= (1 if a.numbers() is None else np.clip(a.shape[-1] / 5, 3, 12)))


def _by_entries(a: Value, b: Value) -> Value:
    (*batch, rows, columns), n = _present(a).nonzero(), b.shape[-1]
    terms = a[*batch, rows, columns, None] * b[*batch, columns]
    places = np.ravel_multi_index((*batch, rows), a.shape[:-1])[:, None] * n + np.arange(n)
    return terms.each(lambda part: part.gathered(places, (*a.shape[:-1], n)))


def _dense(a: Value, b: Value) -> Value:
    """The product of two full matrices.

    A multiple of an earlier product, its conjugate or their transposes is not computed again.
    """
    tape, (m, k), n, parts = a.tape, a.shape, b.shape[1], 2 if a.im else 1
    rows = a.to_rows(parts), b.to_rows(parts)
    samples = tape.matrix_samples(rows[0], m, parts) @ tape.matrix_samples(rows[1], k, parts)
    for conjugated, transposed in itertools.product((False, True), repeat=2):
        turned = samples.swapaxes(1, 2) if transposed else samples
        if known := tape.products.find(turned.conj() if conjugated else turned):
            result = _result(tape, known[0]) * known[1]
            result = result.conj() if conjugated else result
            return result.transposed() if transposed else result
    factor = factor_between(samples, adjoint(samples))
    product = Product(rows, (m, k, n), parts, symmetry=(factor == 1) - (factor == -1))
    tape.products.add(samples, product)
    tape.record(product, samples.view(np.float64).reshape(2, -1).T)
    return _result(tape, product)


def _result(tape: Tape, product: Product) -> Value:
    """The entries of a new product.

    With a symmetry, the lower triangle stands for both, so that their terms merge in sums.
    """
    (m, _, n), parts = product.sizes, product.parts
    slots, signs = product.results.slots.reshape(m, n, parts), np.ones((m, n, parts))
    if product.symmetry:
        upper = np.triu(np.ones((n, n), bool), 1)[..., None]
        slots = np.where(upper, slots.swapaxes(0, 1), slots)
        signs = np.where(upper, product.symmetry * np.array([1.0, -1.0][:parts]), signs)
    rows = Rows(np.arange(slots.size + 1), slots.ravel(), signs.ravel())
    return Value.from_rows(tape, rows, (m, n), parts)
