import pytest
import torch
from hypothesis import settings

from torchmmc.cli.main import main

torch.set_num_threads(1)  # the tests run side by side

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=80)
settings.load_profile("seeded")


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(1)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, from an empty folder: (exit code, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = main([word for argument in arguments for word in str(argument).split()])
        return code, *capsys.readouterr()

    return run
