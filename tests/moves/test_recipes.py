import runpy
from dataclasses import replace

import pytest

import torchmmc
from tests.helpers import ROOT, assert_same_draws
from torchmmc.moves.recipes import OF_MATRICES
from torchmmc.settings import SAMPLERS
from torchmmc.storage.files import read_tree

RUN = {"chains": 8, "warmup": 20, "seed": 1}


def test_every_named_sampler_has_a_recipe():
    assert tuple(OF_MATRICES) == SAMPLERS


def test_a_tuned_move_is_one_file_and_one_line(tmp_path, monkeypatch):
    """The hop's file, loaded apart from the package, joins plain HMC."""
    hops = runpy.run_path(ROOT / "torchmmc" / "moves" / "hop.py")["Hops"]
    plain = OF_MATRICES["hmc"]
    monkeypatch.setitem(OF_MATRICES, "hmc", replace(plain, transitions=[*plain.transitions, hops]))

    action = torchmmc.Polynomial(4, [0, 50])
    for steps in (5, 15):
        run = torchmmc.sample(action, "hmc", init="zero", folder=tmp_path, steps=steps, **RUN)
    assert_same_draws(run, torchmmc.sample(action, "hmc", init="zero", steps=15, **RUN))
    assert run.summary["acceptance"]["hop"] > 0
    saved = read_tree(tmp_path / "checkpoint.npz")
    assert saved["proposals"]["hop"][1] == 8 * 15
    reach = saved["transitions"]["hop"]["reach"]
    assert reach == pytest.approx(0.4, rel=0.3)  # four times the root of m₂ = 0.01


@pytest.mark.parametrize(
    ("sampler", "ignored"),
    [("hmc", "hop_proposals"), ("eigen", "fourier_acceleration"), ("hmc_c", None)],
)
def test_a_key_that_no_transition_reads_gets_a_warning(sampler, ignored, caplog):
    keys = {"search": False, "hop_proposals": 2, "fourier_acceleration": False}
    torchmmc.sample(torchmmc.Dirac10(3, -2), sampler, steps=1, **RUN | {"warmup": 0}, **keys)
    said = [message for message in caplog.messages if "does not apply" in message]
    assert said == [f"sampler.{ignored} does not apply to sampler={sampler}"] * bool(ignored)
