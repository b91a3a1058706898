"""The points of a round, in processes of their own."""

import os
import signal
import sys
import time

import numpy as np
import pytest

import torchmmc
from torchmmc.diagram import workers
from torchmmc.errors import InputError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


def test_results_keep_their_order_and_a_crash_costs_one_point():
    def slowly():
        time.sleep(0.2)
        return ValueError(os.getpid())

    points = [slowly, lambda: os.kill(os.getpid(), signal.SIGKILL), lambda: None]
    first, killed, sound = workers.side_by_side(points, 2)
    assert int(str(first)) != os.getpid() and "exit code -9" in str(killed) and sound is None


def test_a_refusal_is_raised_and_stops_the_others():
    def refuse():
        raise InputError("it holds a different run")

    begun = time.monotonic()
    with pytest.raises(InputError, match="different run"):
        list(workers.side_by_side([lambda: time.sleep(600), refuse], 2))
    assert time.monotonic() - begun < 300


@pytest.mark.slow
def test_the_number_of_processes_changes_no_draw(tmp_path, monkeypatch):
    rounds, original = [], workers.side_by_side
    monkeypatch.setattr(
        workers, "side_by_side", lambda *own: rounds.append(own[1]) or original(*own)
    )
    keys = {"c": (8, 104), "seed": 1, "warmup": 20, "steps": 40, "search_steps": 160}
    one, three = (
        torchmmc.phase_diagram(
            lambda c: torchmmc.FuzzySphere(2, -30, c), folder=tmp_path / str(k), threads=k, **keys
        )
        for k in (1, 3)
    )
    assert set(rounds) == {3} and one["boundaries"] == three["boundaries"] != []
    for point in (tmp_path / "1" / "points").iterdir():
        runs = (torchmmc.load(tmp_path / k / "points" / point.name) for k in "13")
        np.testing.assert_array_equal(*(run.samples["action"] for run in runs))
