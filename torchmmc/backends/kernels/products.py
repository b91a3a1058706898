"""Matrix products in lanes: out (+)= factor · A B, for matrices at slots of one memory.

A matrix lies row by row, and an entry has one or two `parts`. `sizes` are the m, k and n of an
(m, k) times a (k, n) matrix. A `symmetry` of ±1 promises that out = ±out†, which halves the work.

A tile is a few rows of a *strip*, as many columns as fill four registers. So with fewer lanes it
has more columns, and the processor is as busy.
"""

from llvmlite.binding import get_host_cpu_features

from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import (
    Slots,
    filled,
    load,
    load_strip,
    plus,
    repeated,
    store,
    store_slots,
    strip_slots,
    times_i,
)

Triple = tuple[int, int, int]

_ROWS = 4 if get_host_cpu_features().get("avx512f") else 2  # as many as the registers hold


@jit(inline=True)
def _added(total: Slots, v: Slots, slot: int, strip: Slots) -> Slots:
    return plus(total, repeated(load(v, slot), strip), strip)


@jit(inline=True)
def _put(v: Slots, place: int, strip: Slots, count: int, adds: bool, room: int) -> None:
    """Write the first so many slots of a strip."""
    if count >= strip_slots(v):
        store_slots(v, place, strip + load_strip(v, place) if adds else strip)
        return
    store_slots(v, room, strip)
    for k in range(count):
        store(v, place + k, load(v, room + k) + load(v, place + k) if adds else load(v, room + k))


@jit
def product(
    v: Slots,
    places: Triple,
    sizes: Triple,
    parts: int,
    factor: complex,
    symmetry: int,
    adds: bool,
    room: int,
) -> None:
    """The product. From the slot `room` on it needs 2k + 1 strips, and it may read one beyond B."""
    (a, b, out), (m, k, n), width = places, sizes, strip_slots(v)
    panel, row = room + width, parts * n
    for first in range(0, row, width):
        for t in range(k):  # this strip of factor · B, and i times that
            strip = load_strip(v, b + t * row + first)
            own = strip * factor.real
            own = plus(own, times_i(strip, v), factor.imag) if parts == 2 else own
            store_slots(v, panel + parts * t * width, own)
            store_slots(v, panel + (parts * t + 1) * width, times_i(own, v))
        i, depth = first // parts if symmetry else 0, k * parts
        while i < m:
            rows, left = min(m - i, _ROWS), a + i * depth
            second, fourth = left + depth * (rows > 1), left + depth * (rows - 1)
            s0 = s1 = s2 = s3 = filled(load_strip(v, panel), 0)
            if rows > 2:
                for t in range(depth):
                    strip = load_strip(v, panel + t * width)
                    s0, s1 = _added(s0, v, left + t, strip), _added(s1, v, second + t, strip)
                    s2 = _added(s2, v, second + depth + t, strip)
                    s3 = _added(s3, v, fourth + t, strip)
            else:
                for t in range(depth):
                    strip = load_strip(v, panel + t * width)
                    s0, s1 = _added(s0, v, left + t, strip), _added(s1, v, second + t, strip)
            place = out + i * row + first
            _put(v, place, s0, row - first, adds, room)
            if rows > 1:
                _put(v, place + row, s1, row - first, adds, room)
            if rows > 2:
                _put(v, place + 2 * row, s2, row - first, adds, room)
            if rows > 3:
                _put(v, place + 3 * row, s3, row - first, adds, room)
            i += rows
    for i in range(n if symmetry else 0):
        for j in range(i):
            source, target = out + parts * (i * n + j), out + parts * (j * n + i)
            store(v, target, load(v, source) * symmetry)
            if parts == 2:
                store(v, target + 1, load(v, source + 1) * -symmetry)
