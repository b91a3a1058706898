"""Nothing runs for long in silence."""

import logging
import threading
import time

import pytest

import torchmmc
from tests.formulas import t
from tests.helpers import Formula
from torchmmc import progress
from torchmmc.progress import SearchProgress

JOB = {"sampler": "hmc", "chains": 2, "warmup": 1, "steps": 1, "seed": 1}
log = logging.getLogger("torchmmc")


@pytest.fixture(autouse=True)
def _lines_come_quickly(monkeypatch):
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0.01)


def stalling(shown, words):
    """An action whose first call lasts until these words are shown, or for two seconds."""
    deadline = []

    def formula(phi):
        deadline[:] = deadline or [time.monotonic() + 2]
        while words not in shown() and time.monotonic() < deadline[0]:
            time.sleep(0.01)
        return t(phi, 2)

    return Formula(2, formula)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda action: torchmmc.sample(action, **JOB), "preparing the chains, 00:0"),
        (lambda action: torchmmc.find_vacua(action, search_steps=1), "preparing the search, 00:0"),
    ],
)
def test_a_call_of_the_action_that_lasts_gets_lines(call, words, caplog):
    caplog.set_level(logging.INFO)
    call(stalling(lambda: caplog.text, words))
    assert words in caplog.text
    assert "torchmmc progress" not in [thread.name for thread in threading.enumerate()]


def test_the_innermost_stage_that_is_shown_speaks(caplog):
    caplog.set_level(logging.INFO)
    with progress.Stage("outer"), progress.RunProgress(0, 2, 10, True) as steps:
        steps.update(5)
        with progress.Stage("hidden", shown=False):
            caplog.clear()
            while len(caplog.records) < 2:
                time.sleep(0.01)
            assert caplog.messages[-1].startswith("sampling: step 5 of 10, 00:0")


@pytest.mark.parametrize("wanted", [True, False])
def test_a_script_without_logging_gets_lines_and_warnings(wanted, capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(log, "propagate", False)
    monkeypatch.setattr(log, "handlers", [])
    job = JOB | {"sampler": "hmc_c_paper", "progress": wanted, "folder": tmp_path}
    torchmmc.sample(stalling(lambda: "", "never"), **job)
    shown = capsys.readouterr().err
    assert ("preparing the chains" in shown) == wanted and "biased" in shown


def test_a_search_that_goes_beyond_its_steps_names_no_limit():
    lines = [SearchProgress(done, 10, False).line() for done in (10, 11)]
    assert [line.split(", ")[1] for line in lines] == ["step 10 of at most 10", "step 11"]
