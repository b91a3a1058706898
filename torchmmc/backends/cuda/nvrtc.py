"""The kernels' source, and its compilation by NVRTC. That needs neither nvcc nor a GPU."""

import logging
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from torchmmc.backends import batch
from torchmmc.backends.kernels.cache import kept_on_disk
from torchmmc.compiler import program
from torchmmc.errors import first_line

log = logging.getLogger("torchmmc")

MOST_THREADS = 512  # of a block, which leaves each 128 registers
SUM_ROOM = MOST_THREADS + 32  # doubles of shared memory, in which a block adds up
MOST_KICKS = 4  # in a step of an integrator

Sources = dict[str, str]  # by the name of the file


class CardError(Exception):
    """Raised when NVRTC or the driver is missing or fails. Its text is the reason."""


def bindings(name: str) -> Any:
    """A module of NVIDIA's `cuda-bindings`, which recent CUDA builds of torch install."""
    try:
        return import_module(f"cuda.bindings.{name}")
    except ImportError as error:
        raise CardError("cuda-bindings is missing; install it for torch's CUDA version") from error


def checked(function: Any, *arguments: Any) -> Any:
    """Call NVRTC or the driver, and give the results that come after its status."""
    try:
        status, *results = function(*arguments)
    except RuntimeError as error:  # the library itself was not found
        raise CardError(first_line(error)) from error
    if int(status):
        raise CardError(f"{function.__name__} failed with {status.name}")
    return results[0] if len(results) == 1 else results


def sources(options: Mapping[str, Any]) -> Sources:
    """All files, with a `constants.h` that holds these options and what Python defines."""
    numbers = {"MOST_THREADS": MOST_THREADS, "SUM_ROOM": SUM_ROOM, "MOST_KICKS": MOST_KICKS}
    for module in (program, batch):
        numbers |= {name: value for name, value in vars(module).items() if name.isupper()}
    lines = [f"constexpr auto {name} = {value};" for name, value in numbers.items()]
    lines += [f"#define {name} {value}" for name, value in options.items()]
    paths = sorted(Path(__file__).parent.glob("*.cu*"))
    files = {path.name: path.read_text(encoding="utf-8") for path in paths}
    return files | {"constants.h": "\n".join(["#pragma once", *lines, ""])}


def image(name: str, files: Sources, architecture: int) -> bytes:
    """The machine code of one file for an architecture such as 90. It is cached on disk."""
    version = checked(bindings("nvrtc").nvrtcVersion)
    return bytes(kept_on_disk(_compiled, name, files, architecture, version))


def _compiled(name: str, files: Sources, architecture: int, version: list[int]) -> bytes:
    log.info("compiling a CUDA kernel with NVRTC %d.%d, on first use only", *version)
    nvrtc = bindings("nvrtc")
    texts, names = ([each.encode() for each in part] for part in (files.values(), files))
    main = files[name].encode(), name.encode()
    unit = checked(nvrtc.nvrtcCreateProgram, *main, len(files), texts, names)
    try:
        flags = [b"--std=c++17", b"--gpu-architecture=sm_%d" % architecture]
        if int(nvrtc.nvrtcCompileProgram(unit, len(flags), flags)[0]):
            message = bytearray(checked(nvrtc.nvrtcGetProgramLogSize, unit))
            checked(nvrtc.nvrtcGetProgramLog, unit, message)
            raise CardError(f"NVRTC failed: {message.decode().strip(chr(0))[:600].strip()}")
        code = bytearray(checked(nvrtc.nvrtcGetCUBINSize, unit))
        checked(nvrtc.nvrtcGetCUBIN, unit, code)
        return bytes(code)
    finally:
        nvrtc.nvrtcDestroyProgram(unit)
