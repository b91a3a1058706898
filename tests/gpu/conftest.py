import contextlib

import pytest
import torch

from tests.simulated_gpu import CUDA, SIMULATED_CHAINS, simulated_gpu


@pytest.fixture
def dry(request):
    """Whether the GPU is only simulated. That is slow, so the jobs are then shorter."""
    return not request.config.getoption("--gpu")


@pytest.fixture
def gpu(dry):
    """A context that gives the device."""
    return simulated_gpu if dry else lambda: contextlib.nullcontext(CUDA)


@pytest.fixture
def chains(dry):
    """The most chains for the exactness harness. tests/cuda shows that so few catch a fault."""
    return SIMULATED_CHAINS if dry else None


@pytest.fixture(autouse=True)
def _free_the_card(dry):
    yield
    if not dry:
        torch.cuda.empty_cache()
