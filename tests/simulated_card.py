"""CUDA's driver and its graphs, for the simulated GPU. g++ takes the place of NVRTC."""

import contextlib
import ctypes
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from torchmmc.backends.cuda import card, nvrtc, spectra

HARNESS = Path(__file__).parent / "cuda" / "on_a_cpu.cpp"
BUILDS = Path(__file__).parent / "cuda" / "__pycache__"


def built(name, files, *flags):
    """The path of one source, built for the CPU. Builds are kept, since each takes seconds."""
    identity = repr((name, files, flags, HARNESS.read_text()))
    path = BUILDS / hashlib.sha256(identity.encode()).hexdigest()[:24]
    if not path.exists():
        BUILDS.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=BUILDS) as folder:
            for each, text in files.items():
                Path(folder, each).write_text(text, encoding="utf-8")
            command = ["g++", "-std=c++17", "-O1", "-fno-strict-aliasing", "-pthread", *flags]
            command += [f"-I{folder}", f'-DSOURCE="{name}"', HARNESS, "-o", f"{folder}/out"]
            subprocess.run(command, check=True)
            os.replace(f"{folder}/out", path)
    return path


class Driver:
    """What `card.py` calls of `cuda.bindings.driver`.

    Attributes:
        threads: the most that a block gets, since each barrier costs a switch between them.
        edits: for a file, a text in it and what is to stand there instead.
    """

    CUdevice_attribute = CUfunction_attribute = mock.sentinel

    def __init__(self, threads=3, shared=232_448, edits=None):
        self.threads, self.shared, self.edits, self.launches = threads, shared, edits or {}, 0

    def sources(self, options, original=nvrtc.sources):
        """All programs get one build, whichever instructions they have."""
        files = original(options | {"KINDS": 127})
        for name, (old, new) in self.edits.items():
            assert old in files[name]
            files[name] = files[name].replace(old, new)
        return files

    def image(self, name, files, architecture):
        return name, files

    def cuInit(self, flags):
        return (0,)

    def cuDeviceGet(self, index):
        return 0, index

    def cuDeviceGetAttribute(self, attribute, device):
        return 0, self.shared

    def cuModuleLoadData(self, image):
        return 0, image

    def cuModuleGetFunction(self, module, name):
        return 0, SimpleNamespace(
            source=module, library=ctypes.CDLL(built(*module, "-shared", "-fPIC"))
        )

    def cuFuncSetAttribute(self, kernel, attribute, value):
        return (0,)

    def cuLaunchKernel(
        self, kernel, blocks, _1, _2, threads, _3, _4, shared, stream, arguments, extra
    ):
        assert threads % 32 == 0 and 0 < threads <= nvrtc.MOST_THREADS and shared <= self.shared
        self.launches += 1
        fields = ctypes.c_void_p.from_address(arguments)
        assert not kernel.library.launch(blocks, min(threads, self.threads), shared, fields)
        return (0,)


class _Recording(TorchDispatchMode):
    """It notes torch's operations, and refuses those that would make the host wait."""

    def __init__(self, calls):
        super().__init__()
        self.calls = calls

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if any(word in str(func) for word in ("_local_scalar", "nonzero", "check_errors", "eigh")):
            raise RuntimeError("called a synchronizing CUDA operation")
        self.calls.append((func, args, kwargs or {}, result := func(*args, **(kwargs or {}))))
        return result


class Graph:
    """A replay makes the recorded operations again, and writes into their recorded results."""

    def __init__(self):
        self.calls = []

    def replay(self):
        with torch._C.DisableTorchFunction():
            for func, args, kwargs, result in self.calls:
                if func.is_view or torch.Tag.inplace_view in func.tags:
                    continue
                new = func(
                    *tree_map(lambda x: x.detach() if torch.is_tensor(x) else x, args), **kwargs
                )
                for old, own in zip(tree_leaves(result), tree_leaves(new), strict=True):
                    old.detach().copy_(own)


@contextlib.contextmanager
def simulated_card(driver, processors=2):
    """`driver` is a `Driver`, or None for a machine without cuda-bindings."""

    def bindings(name):
        if not driver:
            raise nvrtc.CardError("cuda-bindings is missing")
        return driver

    calls = {
        "get_device_properties": lambda _: SimpleNamespace(
            multi_processor_count=processors, major=9, minor=0
        ),
        "device": lambda _: contextlib.nullcontext(),
        "current_device": lambda: 0,
        "current_stream": lambda _: SimpleNamespace(cuda_stream=0),
        "Stream": object,
        "stream": lambda _: _Recording([]),
        "CUDAGraph": Graph,
        "graph": lambda graph, stream: _Recording(graph.calls),
        "get_sync_debug_mode": lambda: 0,
        "set_sync_debug_mode": lambda mode: None,
    }
    building = {"sources": driver.sources, "image": driver.image} if driver else {"image": None}
    with (
        mock.patch.multiple(torch.cuda, **calls),
        mock.patch.multiple(nvrtc, **building),
        mock.patch.object(card, "bindings", bindings),
    ):
        try:
            yield
        finally:
            card._card.cache_clear()
            spectra.works.cache_clear()
