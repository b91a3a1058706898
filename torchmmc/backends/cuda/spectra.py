"""Between matrices and their eigenvalues alone, on a GPU.

torch's `eigvalsh` makes the host wait, and its QR takes one matrix at a time.
"""

import functools
import logging

import torch
from torch import Tensor

from torchmmc.backends.cuda.card import Block, card_of
from torchmmc.backends.cuda.nvrtc import CardError
from torchmmc.hermitian import eigvalsh, pack, random_hermitian, unpack

log = logging.getLogger("torchmmc")


def _launch(packed: Tensor, spectra: Tensor, key: int | None) -> None:
    count, n = spectra.shape
    fields = packed, spectra, count, n, key is not None, key
    block = Block(max(n, n * n // 32), n * (n + 10))
    card_of(packed.device).launch("spectra.cu", {}, block, count, *fields)


def eigenvalues(packed: Tensor) -> Tensor:
    """The ascending eigenvalues (matrices, N) of packed matrices (matrices, N, N)."""
    _launch(
        packed := packed.double().contiguous(), found := packed.new_empty(packed.shape[:2]), None
    )
    return found


def with_eigenvalues(spectra: Tensor, key: int) -> Tensor:
    """Packed matrices with these eigenvalues, and Haar-distributed eigenvectors."""
    packed = spectra.new_empty(*spectra.shape, spectra.shape[1])
    _launch(packed, spectra.contiguous(), key)
    return packed


@functools.cache
def works(device: torch.device, n: int) -> bool:
    """Whether both kernels agree with torch on this card, at this size. If not, it says why."""
    phi = random_hermitian(torch.Generator(device).manual_seed(0), (2, n, n))
    expected = eigvalsh(phi)
    try:
        found = eigenvalues(pack(phi)), eigvalsh(unpack(with_eigenvalues(expected, 0).nan_to_num()))
        if not all((each - expected).abs().max() < 1e-11 for each in found):
            raise CardError("its results differ from torch's")
    except CardError as error:
        log.warning("torch finds the eigenvalues, since the CUDA kernel cannot be used: %s", error)
        return False
    return True
