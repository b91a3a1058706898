"""The cache of compiled kernels. Each call of `kernel` stands for a new process."""

import errno
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest

import torchmmc
from tests.helpers import assert_same_draws, started
from torchmmc.backends.kernels import cache, jit


def ratio(a, b):
    return a / b


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    cache._warn_once.cache_clear()
    return lambda: jit.jit(ratio, called=True)


def compilations(function, *arguments):
    assert function(*arguments) == arguments[0] / arguments[1]
    return sum(function.stats.cache_misses.values())


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:100],
        lambda data: data[:-1],
        lambda data: bytes(len(data)),
        lambda data: data[:2000] + bytes([data[2000] ^ 1]) + data[2001:],
    ],
)
def test_a_damaged_file_is_named_and_replaced(damage, kernel, tmp_path, caplog):
    assert [compilations(kernel(), 1, 2) for _ in range(2)] == [1, 0]
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert [compilations(kernel(), 1, 2) for _ in range(2)] == [1, 0]
    assert f"{path.parent} is damaged" in caplog.text


def test_the_code_of_another_signature_is_never_taken(kernel, tmp_path):
    assert [compilations(kernel(), *pair) for pair in ((1, 2), (0.5, 2.0))] == [1, 1]
    shutil.copy(*tmp_path.rglob("*.nbc"))
    assert sum(compilations(kernel(), *pair) for pair in ((1, 2), (0.5, 2.0))) == 1


def test_other_options_get_other_code(kernel, monkeypatch):
    assert kernel()(1.0, 0.0) == float("inf")
    monkeypatch.setitem(jit._OPTIONS, "error_model", "python")
    with pytest.raises(ZeroDivisionError):
        kernel()(1.0, 0.0)
    assert compilations(kernel(), 1.0, 2.0) == 0
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    assert compilations(kernel(), 1.0, 2.0) == 1


@pytest.mark.parametrize("fault", ["full", "gone"])
def test_a_cache_that_cannot_be_written_costs_only_time(
    fault, kernel, tmp_path, monkeypatch, caplog
):
    def full(path, data):
        path.touch()
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    function = kernel()
    if fault == "full":
        monkeypatch.setattr(Path, "write_bytes", full)
    else:
        (folder,) = tmp_path.iterdir()
        folder.rmdir()
        folder.touch()
    assert compilations(function, 1, 2) == 1
    assert "cannot be written" in caplog.text and not list(tmp_path.glob("*/*"))


def test_without_any_folder_the_notice_says_what_to_set(monkeypatch):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    monkeypatch.setattr(jit._Notice, "when", jit._Notice.when)
    assert compilations(jit.jit(ratio, called=True), 1, 2) == 1
    assert "NUMBA_CACHE_DIR" in jit._Notice.when


@pytest.mark.slow
def test_jobs_that_start_together_share_a_cache_and_recover_it(tmp_path, monkeypatch):
    def output(number):
        job = "sampler=eigen model.N=8 run.warmup=10 run.steps=10 run.seed=1"
        with started(job, f"hydra.run.dir={tmp_path / str(number)}") as process:
            text = process.communicate(timeout=900)[0]
        assert process.returncode == 0, text
        return text

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    with ThreadPoolExecutor() as pool:
        assert all("compiling" in text for text in pool.map(output, range(3)))
    assert "compiling" not in output(3)
    for path in (tmp_path / "cache").rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert "is damaged" in output(4)
    runs = [torchmmc.load(tmp_path / str(number)) for number in range(5)]
    for run in runs[1:]:
        assert_same_draws(runs[0], run)
