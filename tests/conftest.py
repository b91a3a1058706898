import logging

import pytest
import torch
from hypothesis import settings

from torchmmc.cli.main import main

torch.set_num_threads(1)  # the tests run side by side

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=80)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="run tests/gpu on a real GPU")


def pytest_configure(config):
    if config.getoption("--gpu") and not torch.cuda.is_available():
        raise pytest.UsageError(f"torch {torch.__version__} finds no GPU; DRY=1 simulates one")


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(1)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, from an empty folder: (exit code, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        handlers, level = list(logging.root.handlers), logging.root.level
        try:
            code = main([word for argument in arguments for word in str(argument).split()])
        finally:  # a sweep sets up Hydra's log on the captured stream
            logging.root.handlers = handlers
            logging.root.setLevel(level)
        return code, *capsys.readouterr()

    return run
