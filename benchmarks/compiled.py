"""Users' forces on one core, compiled against autograd: by N and by the number of matrices."""

import time

import torch

from benchmarks.measure import seconds_each
from benchmarks.user_actions import Source, YangMills
from torchmmc import Action
from torchmmc.analysis.tables import table
from torchmmc.hermitian import pack, random_hermitian
from torchmmc.targets import make_target
from torchmmc.targets.validation import use_single_force
from torchmmc.threads import using_threads


def _row(action: Action, products: float, device: torch.device) -> list[str]:
    """`products` counts the complex ones of a force written by hand."""
    target, n = make_target(action, device), action.N
    use_single_force(target, target.space.probes())
    begun, compiled = time.perf_counter(), target.compiled
    tracing = time.perf_counter() - begun
    chains = 128 if n <= 16 else 8  # or the call would cost more than the forces
    x = pack(
        random_hermitian(torch.Generator(device).manual_seed(0), (chains, *target.space.shape))
    )
    cells = [str(n), str(target.space.count), f"{tracing:.1f}"]
    if not compiled:
        return [*cells, target.compilation.reason, "-", "-", "-"]
    ours, theirs = seconds_each([lambda: compiled.gradients(x), lambda: target.gradient(x)], device)
    program = compiled.slope.program
    size = 32 * program.size + program.indices.nbytes + program.weights.nbytes
    rate = 8 * chains * products * n**3 / ours / 1e9
    return [
        *cells,
        f"{ours / chains * 1e6:.1f}",
        f"{rate:.0f}",
        f"{theirs / ours:.1f}",
        f"{size / 1e6:.2f}",
    ]


def run(device: torch.device) -> None:
    with using_threads(1):
        _row(Source(3), 1, device)  # the kernels are loaded
        rows = [_row(Source(n), 1, device) for n in (4, 16, 50, 100, 200)]
        rows += [_row(YangMills(8, m), 1.5 * m * (m - 1), device) for m in (2, 9, 30)]
    header = ["N", "matrices", "tracing, s", "force, µs a chain", "GFLOPS", "times autograd", "MB"]
    print(table(header, rows), flush=True)
