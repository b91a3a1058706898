"""Nothing runs for long in silence."""

import logging
import threading
import time

import pytest

import torchmmc
from tests.formulas import t
from tests.helpers import Formula, logged_steps
from torchmmc import progress
from torchmmc.analysis.tables import summary_text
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


def test_the_time_left_is_that_of_the_phase_at_its_own_speed(monkeypatch):
    """Warm-up takes 1 s a step, the first call of sampling 30 s, and then 100 steps take 1 s."""
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    steps, lines = progress.RunProgress(0, 10, 6210, False), []
    for done, seconds in [*((k, 1) for k in range(1, 11)), (110, 30), (210, 1)]:
        now[0] += seconds
        steps.update(done)
        lines.append(steps.line())
    assert lines[3] == "warm-up: step 4 of 6210, sampling begins in 00:06"
    assert "left" not in lines[-2] and lines[-1] == "sampling: step 210 of 6210, 01:00 left"


class Own(torchmmc.TraceAction):
    def __init__(self, N, g):
        super().__init__(N)
        self.g = g / N

    def from_traces(self, t):
        return t[..., 2] + self.g * t[..., 4]


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (torchmmc.Multitrace(2, -1, 2), ["Multitrace(N=2, b=-1.0, c=2.0)", "S = N (b t₂ + c t₄)"]),
        (torchmmc.Bfss(2, 1, 2, mass=1), ["temperature=1.0", "V = N tr(mass²", "(DX_I)²"]),
        (Own(2, 3), ["Own(N=2, g=3)", "return t[..., 2] + self.g * t[..., 4]"]),
    ],
)
def test_a_run_says_what_it_samples(action, words, caplog):
    caplog.set_level(logging.INFO)
    text = summary_text(torchmmc.sample(action, **JOB).summary)
    assert all(word in caplog.text for word in words)
    assert "\nfree_energy is " in text and "\nfilling is " in text and "missed" not in text


def test_tensorboard_gets_the_errors_as_the_run_goes(tmp_path):
    job = JOB | {"steps": 600, "checkpoint_seconds": 1e-9, "folder": tmp_path}
    torchmmc.sample(torchmmc.Dirac10(2, -1), **job)
    steps = logged_steps(tmp_path, "error/m2")
    assert len(steps) > 3 and steps == sorted(set(steps)) and steps[-1] == 601
