"""The CUDA source without a GPU: NVRTC compiles it, and sanitisers find no fault in it."""

import platform
import struct
import subprocess
import sys

import pytest
import torch

from tests.exactness import LIMIT, largest_pull, many_steps
from tests.gpu.systems import KINDS
from tests.helpers import slow
from tests.simulated_card import Driver, built
from tests.simulated_gpu import SIMULATED_CHAINS, simulated_gpu
from torchmmc.backends.cuda import nvrtc
from torchmmc.backends.cuda.card import Card
from torchmmc.spaces.spectra import spectra, with_spectra

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs NVRTC and g++")

SHARED = {"in shared memory": 232_448, "outside": 8 * nvrtc.SUM_ROOM + 64}


def record(fields):
    """A launch's argument with all its arrays, as on_a_cpu.cpp reads it."""
    parts = []
    for field in fields:
        if torch.is_tensor(field) and field.numel():
            parts += [struct.pack("q", field.nbytes), field.cpu().numpy().tobytes()]
        else:
            number = field if isinstance(field, int | float) else 0
            parts.append(struct.pack("qd" if isinstance(number, float) else "qq", 0, number))
    return b"".join(parts)


def launches(kinds, driver, monkeypatch):
    """For each kind of chain and each file, its source and its last launch."""
    found, start = {}, Card._start

    def noted(self, kernel, blocks, threads, shared, fields):
        found[kind, kernel.source[0]] = kernel.source, shared, record(fields)
        start(self, kernel, blocks, threads, shared, fields)

    with monkeypatch.context() as patch, simulated_gpu(lambda: driver) as device:
        patch.setattr(Card, "_start", noted)
        generator = torch.Generator(device).manual_seed(1)
        for kind in kinds:
            chains, plan = KINDS[kind](device, generator)
            chains.advance(plan, generator)
            chains.terms.fast_gradient(chains.space.at_sites(chains.state.coordinates, False))
        kind = "composing"
        packed = with_spectra(torch.arange(15.0, device=device).double().view(3, 5), generator)
        kind = "decomposing"
        spectra(packed)
    return found


def complaints(launch, sanitiser, threads):
    """What a sanitiser says of a launch, in which one block takes all chains in turn."""
    source, shared, fields = launch
    program = built(*source, "-g1", "-DREPLAY", f"-fsanitize={sanitiser}")
    command = ["setarch", platform.machine(), "-R", program]  # they need a fixed layout of memory
    given = struct.pack("qqq", 1, threads, shared) + fields
    done = subprocess.run(command, input=given, capture_output=True, timeout=300, check=False)
    return done.stderr.decode() or done.returncode


@pytest.mark.parametrize(
    ("sanitiser", "place", "threads"),
    [
        ("thread", "in shared memory", 5),
        ("address,undefined", "outside", 3),
        slow("thread", "outside", 2),
        slow("thread", "in shared memory", 67),
    ],
)
def test_sanitisers_find_no_race_and_no_stray_access(sanitiser, place, threads, monkeypatch):
    found = launches(KINDS, Driver(shared=SHARED[place]), monkeypatch)
    assert {name for _, name in found} == {"hmc.cu", "evaluate.cu", "spectra.cu"}
    for key, launch in found.items():
        assert not complaints(launch, sanitiser, threads), key


def test_the_thread_sanitiser_finds_a_race_when_a_barrier_is_removed(monkeypatch):
    (name, files), *rest = launches(["matrices"], Driver(), monkeypatch)["matrices", "evaluate.cu"]
    broken = files["machine.cuh"].replace("__syncthreads();  // between two levels", "")
    assert "data race" in complaints([(name, files | {"machine.cuh": broken}), *rest], "thread", 5)


@pytest.mark.parametrize("architecture", [75, 80, slow(86), slow(89), 90, slow(100), 120])
def test_nvrtc_compiles_every_kernel(architecture, monkeypatch):
    """Each instruction is in the first kernel. With all of them, the others take much longer."""
    found = launches(["matrices", "circle"], Driver(), monkeypatch)
    wanted = [("matrices", "evaluate.cu"), ("composing", "spectra.cu")]
    for key in [*wanted, ("matrices", "hmc.cu"), ("circle", "hmc.cu")]:
        name, files = found[key][0]
        options = files["constants.h"].replace("double", "float")
        options = options.replace("KINDS 127", "KINDS 21") if name == "hmc.cu" else options
        code = nvrtc._compiled(name, files | {"constants.h": options}, architecture, [0, 0])
        assert code.startswith(b"\x7fELF") and b"kernel" in code


@pytest.mark.slow
@pytest.mark.parametrize("place", SHARED)
def test_nvrtc_compiles_hmc_with_every_instruction(place, monkeypatch):
    found = launches(["functions", "circle"], Driver(shared=SHARED[place]), monkeypatch)
    for (name, files), *_ in found.values():
        assert nvrtc._compiled(name, files, 90, [0, 0]).startswith(b"\x7fELF")


@pytest.mark.parametrize(
    ("case", "sampler", "file", "old", "new"),
    [
        (
            "multitrace",
            "eigen",
            "flat.cuh",
            "= own.log_determinants[a] -",
            "= 1 + own.log_determinants[a] -",
        ),
        slow("gauged", "hmc_c", "sites.cuh", "hastings += total(log_jacobian);", "total(0);"),
        slow(
            "fuzzy_sphere",
            "hmc",
            "random.cuh",
            "width * sqrt(-2 * log",
            "width * sqrt(-2 * 0.8 * log",
        ),
    ],
)
def test_the_harness_fails_a_wrong_kernel(case, sampler, file, old, new, monkeypatch):
    monkeypatch.setattr("torchmmc.backends.cuda.backend.agrees_with_torch", lambda *_: True)

    def place():
        return simulated_gpu(lambda: Driver(edits={file: (old, new)}))

    assert largest_pull(case, many_steps, sampler, place=place, count=SIMULATED_CHAINS) > LIMIT
