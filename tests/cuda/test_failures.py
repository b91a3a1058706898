"""A card, a driver or an NVRTC that fails costs time, and changes no result."""

import logging
from types import SimpleNamespace

import pytest

import torchmmc
from tests.formulas import t
from tests.helpers import Formula, pull
from tests.simulated_card import Driver
from tests.simulated_gpu import simulated_gpu
from torchmmc.backends.cuda import nvrtc

JOB = {"sampler": "hmc", "chains": 16, "warmup": 30, "seed": 1, "device": "cuda"}
GAUSSIAN = Formula(3, lambda x: 1.5 * t(x, 2))


class FullDriver(Driver):
    """It has no room for the kernel of HMC."""

    def cuModuleLoadData(self, image):
        status = type("Status", (int,), {"name": "CUDA_ERROR_OUT_OF_MEMORY"})
        return (status(2), None) if image[0] == "hmc.cu" else super().cuModuleLoadData(image)


def edited(file, old, new):
    return lambda: Driver(edits={file: (old, new)})


@pytest.mark.parametrize(
    ("driver", "words"),
    [
        (lambda: None, "cuda-bindings is missing"),
        (FullDriver, "cuModuleLoadData failed with CUDA_ERROR_OUT_OF_MEMORY"),
        (edited("machine.cuh", "v[*own] = sum;", "v[*own] = 1.001 * sum;"), "value differs"),
        (edited("flat.cuh", "u[i] -= kick", "u[i] -= 1.1 * kick"), "differs from torch's"),
        (
            edited("flat.cuh", "kinetic += half_square(u);", "kinetic += 1.01 * half_square(u);"),
            "kinetic energy",
        ),
        (edited("flat.cuh", "sqrt(common.temperature)", "2"), "momenta differ"),
    ],
)
def test_the_run_says_why_and_goes_on_by_torch(driver, words, caplog):
    with simulated_gpu(driver), caplog.at_level(logging.INFO, "torchmmc"):
        run = torchmmc.sample(GAUSSIAN, steps=40, **JOB)
    assert words in run.summary["compiled"] and words in caplog.text
    assert pull(run, "m2", 1) < 4


def test_wrong_eigenvalues_are_left_to_torch(caplog):
    with simulated_gpu(edited("eigen.cuh", "out[k] = x * unit;", "out[k] = 1.1 * x * unit;")):
        run = torchmmc.sample(GAUSSIAN, steps=40, **JOB)
    assert "torch finds the eigenvalues" in caplog.text
    assert run.summary["compiled"] is True and pull(run, "m2", 1) < 4


def test_a_resume_on_a_card_that_fails_keeps_all_draws_and_a_later_one_uses_kernels(tmp_path):
    runs = []
    for steps, driver in ((20, Driver), (40, FullDriver), (60, Driver)):
        with simulated_gpu(driver):
            run = torchmmc.sample(GAUSSIAN, steps=steps, folder=tmp_path, **JOB)
        runs.append(SimpleNamespace(m2=run.samples["m2"], compiled=run.summary["compiled"] is True))
    assert [run.compiled for run in runs] == [True, False, True]
    assert (runs[2].m2[:, :20] == runs[0].m2).all() and (runs[2].m2[:, :40] == runs[1].m2).all()
    assert not (tmp_path / "withdrawn").exists()


def test_nvrtcs_complaint_is_the_reason():
    pytest.importorskip("cuda.bindings.nvrtc")
    with pytest.raises(nvrtc.CardError, match="NVRTC failed: wrong"):
        nvrtc.image("wrong.cu", {"wrong.cu": "int a = b;"}, 90)
