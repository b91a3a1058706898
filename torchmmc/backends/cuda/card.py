"""A GPU, and the launch of a kernel on it: in torch's memory, and on torch's current stream."""

import functools
import struct
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.cuda import nvrtc
from torchmmc.backends.cuda.nvrtc import MOST_THREADS, SUM_ROOM, bindings, checked

WARP = 32
_MOST_RESIDENT = 8  # blocks on one processor; more would gain little, and each needs a chain
_MOST_WAVES = 4  # of blocks in a launch; each block takes further chains in turn


class Block(NamedTuple):
    """What one block needs.

    Attributes:
        tasks: how many things it typically has to do at once.
        memory, vectors: the sizes of the two `Regions` of block.cuh, in doubles.
    """

    tasks: int
    memory: int
    vectors: int = 0


class Card:
    """A GPU.

    Attributes:
        processors: its number of streaming multiprocessors.
        shared: the doubles of shared memory that a block may have.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self._driver = device, bindings("driver")
        found = torch.cuda.get_device_properties(device)
        self.processors = int(found.multi_processor_count)
        self.architecture = 10 * found.major + found.minor
        limit = (
            self._driver.CUdevice_attribute.CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN
        )
        checked(self._driver.cuInit, 0)
        handle = checked(self._driver.cuDeviceGet, device.index)
        self.shared = int(checked(self._driver.cuDeviceGetAttribute, limit, handle)) // 8
        self._kernels: dict[Any, Any] = {}

    def tensor(self, values: Any, dtype: Any = None) -> Tensor:
        """An array on this card."""
        return torch.as_tensor(np.ascontiguousarray(values, dtype), device=self.device)

    def _placed(self, block: Block) -> tuple[bool, bool, int]:
        """Whether each region is in shared memory, and how much of that the block then takes."""
        used = SUM_ROOM + block.memory
        used = used if (memory := used <= self.shared) else SUM_ROOM
        vectors = used + block.vectors <= self.shared // 2  # or the block would be alone
        return memory, vectors, used + block.vectors * vectors

    def _threads(self, block: Block) -> int:
        """Whole warps, so many that each thread has about as many tasks.

        Where a second block fits beside it, it leaves that half of the registers. One then works
        while the other waits at a barrier.
        """
        most = MOST_THREADS // min(self.shared // self._placed(block)[2], 2)
        return -(-block.tasks // (-(-block.tasks // most) * WARP)) * WARP

    def resident(self, block: Block) -> int:
        """About how many such blocks the card runs at once."""
        each = min(self.shared // self._placed(block)[2], MOST_THREADS // self._threads(block))
        return self.processors * min(each, _MOST_RESIDENT)

    def launch(
        self, name: str, options: Mapping[str, Any], block: Block, count: int, *arguments: Any
    ) -> None:
        """Run the kernel of a file on so many chains or matrices. The host does not wait for it.

        Its argument begins with the `Regions`, and goes on with these in their order.
        """
        block = Block(block.tasks, *(size + size % 2 for size in block[1:]))  # for alignment
        memory, vectors, shared = self._placed(block)
        blocks = min(count, _MOST_WAVES * self.resident(block))
        size = blocks * (block.memory * (not memory) + block.vectors * (not vectors))
        outside = torch.empty(size, dtype=torch.float64, device=self.device)
        fields = list(_fields((outside, block.memory, block.vectors, arguments)))
        own = {"SHARED_MEMORY": int(memory), "SHARED_VECTORS": int(vectors), "WORDS": len(fields)}
        with torch.cuda.device(self.device):
            kernel = self._kernel(name, {"ALIGNED": 1, **options, **own})
            if blocks:
                self._start(kernel, blocks, self._threads(block), 8 * shared, fields)

    def _kernel(self, name: str, options: dict[str, Any]) -> Any:
        if (key := (name, *options.items())) not in self._kernels:
            driver, code = (
                self._driver,
                nvrtc.image(name, nvrtc.sources(options), self.architecture),
            )
            module = checked(driver.cuModuleLoadData, code)
            kernel = checked(driver.cuModuleGetFunction, module, b"kernel")
            limit = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
            checked(driver.cuFuncSetAttribute, kernel, limit, 8 * self.shared)
            self._kernels[key] = kernel
        return self._kernels[key]

    def _start(
        self, kernel: Any, blocks: int, threads: int, shared: int, fields: list[Any]
    ) -> None:
        words = np.frombuffer(b"".join(map(_word, fields)), np.uint8)
        addresses = np.array([words.ctypes.data], np.uint64)
        stream = torch.cuda.current_stream(self.device).cuda_stream
        shape = blocks, 1, 1, threads, 1, 1, shared
        checked(self._driver.cuLaunchKernel, kernel, *shape, stream, addresses.ctypes.data, 0)


def _fields(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple | list):
        for item in value:
            yield from _fields(item)
    else:
        yield value


def _word(value: Any) -> bytes:
    """A field as eight bytes. None and an empty tensor are null pointers."""
    if isinstance(value, Tensor):
        assert value.is_cuda and value.is_contiguous()
        value = value.data_ptr() if value.numel() else 0
    return (
        struct.pack("=d", value) if isinstance(value, float) else struct.pack("=q", int(value or 0))
    )


@functools.cache
def _card(index: int) -> Card:
    return Card(torch.device("cuda", index))


def card_of(device: torch.device) -> Card:
    """The card of a device. It raises `CardError` if kernels cannot be used there."""
    return _card(torch.cuda.current_device() if device.index is None else device.index)
