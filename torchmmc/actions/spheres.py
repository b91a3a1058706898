"""Fuzzy spheres: the representations of su(2), as backgrounds of three matrices."""

import torch
from torch import Tensor


def fuzzy_spheres(n: int, radius: Tensor, matrices: int = 3) -> dict[str, Tensor]:
    """Named backgrounds: radius · L in the irreducible representation and in others.

    Any matrices beyond the first three are zero.
    """
    splits = [(n,), (n - 1, 1), (n - 2, 2), (n - n // 2, n // 2)]
    spheres = {
        "sphere" if len(sizes) == 1 else f"spheres {sizes[0]}+{sizes[1]}": _spins(sizes, radius)
        for sizes in splits
        if sizes[0] >= sizes[-1]
    }
    return {name: torch.cat([x, x.new_zeros(matrices - 3, n, n)]) for name, x in spheres.items()}


def triple(x: Tensor) -> Tensor:
    """Im tr X₁X₂X₃, which is −(i/6) ε_IJK tr X_I X_J X_K."""
    return (x[..., 0, :, :] @ x[..., 1, :, :] * x[..., 2, :, :].mT).imag.sum((-2, -1))


def _spins(sizes: tuple[int, ...], radius: Tensor) -> Tensor:
    spin = radius.new_tensor([(size - 1) / 2 for size in sizes for _ in range(size)])
    m = spin - spin.new_tensor([k for size in sizes for k in range(size)])
    raising = torch.diag((spin * (spin + 1) - m * (m + 1))[1:].sqrt(), 1) + 0j
    generators = [(raising + raising.mH) / 2, (raising - raising.mH) / 2j, torch.diag(m) + 0j]
    return radius * torch.stack(generators)
