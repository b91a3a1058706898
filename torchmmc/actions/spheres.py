"""Fuzzy spheres: the representations of su(2), as backgrounds of three matrices."""

import torch
from torch import Tensor


def fuzzy_spheres(n: int, radius: Tensor) -> dict[str, Tensor]:
    """Named backgrounds (3, N, N): radius · L in the irreducible representation and others."""
    splits = [(n,), (n - 1, 1), (n - 2, 2), (n - n // 2, n // 2)]
    return {
        "sphere" if len(sizes) == 1 else f"spheres {sizes[0]}+{sizes[1]}": _spins(sizes, radius)
        for sizes in splits
        if sizes[0] >= sizes[-1]
    }


def _spins(sizes: tuple[int, ...], radius: Tensor) -> Tensor:
    spin = radius.new_tensor([(size - 1) / 2 for size in sizes for _ in range(size)])
    m = spin - spin.new_tensor([k for size in sizes for k in range(size)])
    raising = torch.diag((spin * (spin + 1) - m * (m + 1))[1:].sqrt(), 1) + 0j
    generators = [(raising + raising.mH) / 2, (raising - raising.mH) / 2j, torch.diag(m) + 0j]
    return radius * torch.stack(generators)
