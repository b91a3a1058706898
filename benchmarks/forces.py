"""The cost of one `dirac10` force."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from benchmarks.measure import seconds_each
from torchmmc import Dirac10
from torchmmc.analysis.tables import table
from torchmmc.hermitian import eigvalsh, pack, random_hermitian, trace
from torchmmc.targets import make_target


def plain_force(action: Dirac10, phi: Tensor) -> Tensor:
    """Autograd through matrix powers."""
    phi = phi.detach().requires_grad_()
    with torch.enable_grad():
        traces = [trace(torch.linalg.matrix_power(phi, k)).real for k in range(5)]
        return torch.autograd.grad(action.from_traces(torch.stack(traces, -1)).sum(), phi)[0]


def contenders(n: int, chains: int, device: torch.device) -> dict[str, Callable[[], object]]:
    target = make_target(Dirac10(n, -2), device)
    assert target.reduced
    _, spectral = target.reduced.space.dynamics(target.reduced, torch.float32)
    action = Dirac10(n, -2).to(device)
    phi = random_hermitian(torch.Generator(device).manual_seed(0), (chains, n, n)) / 2
    packed, eigenvalues = pack(phi), eigvalsh(phi)
    return {
        "plain autograd through matrix powers": lambda: plain_force(action, phi),
        "two bare complex128 products": lambda: phi @ phi @ phi,
        "force, double precision": lambda: target.gradient(packed, torch.float64),
        "force": lambda: target.gradient(packed, torch.float32),
        "eigenvalue force": lambda: spectral(eigenvalues),
    }


def _both_forces(n: int, chains: int, device: torch.device) -> list[float]:
    functions = contenders(n, chains, device)
    times = seconds_each([functions["force"], functions["eigenvalue force"]], device)
    return [1e3 * time / chains for time in times]


def run(device: torch.device) -> None:
    functions = contenders(100, 8, device)
    times = seconds_each(list(functions.values()), device)
    rows = [
        [name, f"{1e3 * time / 8:.3f}", f"{times[0] / time:.1f}", f"{time / times[1]:.2f}"]
        for name, time in zip(functions, times, strict=True)
    ]
    print(
        table(["N=100, 8 chains", "ms a chain", "times as fast as plain", "in bare products"], rows)
    )

    header = ["matrix force, ms a chain", "eigenvalue force, ms a chain"]
    by_size = {n: _both_forces(n, 8, device) for n in (100, 200, 500, 1000)}
    rows = [[str(n), *(f"{time:.3f}" for time in pair)] for n, pair in by_size.items()]
    growth = [
        math.log10(large / small) for small, large in zip(by_size[100], by_size[1000], strict=True)
    ]
    rows.append(["power of N", *(f"{power:.2f}" for power in growth)])
    print("\n" + table(["N (8 chains)", *header], rows))

    rows = [
        [str(c), *(f"{t:.3f}" for t in _both_forces(100, c, device))] for c in (1, 4, 16, 64, 256)
    ]
    print("\n" + table(["chains (N=100)", *header], rows), flush=True)
