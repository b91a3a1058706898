"""Folders that SIGTERM left under earlier releases. Never write them anew.

`stopped1` is from 0aa6064, `stopped2` from 20ee8ab, `stopped3` from 41ac59c, `stopped4` from
6671d26, `stopped5` from 7e7433d, `stopped6` from e272e15, `stopped7` from 9133d6e and `stopped8`
from c8900e9.
"""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import logit

import torchmmc
from tests.helpers import Crash, fail_at, pull, slow
from tests.quadrature import two_by_two_sphere
from tests.storage.users_actions import Metastable, Ring, Shells, Wishart
from tests.thermal_circle import free_model, radial_log_z
from torchmmc.data import FORMAT
from torchmmc.storage.files import read_tree
from torchmmc.storage.migration import upgraded
from torchmmc.vacua.weights.integration import Integration

HERE = Path(__file__).parent
STOPPED, STOPPED_2 = HERE / "stopped1", HERE / "stopped2"


@pytest.mark.parametrize("name", sorted(path.name for path in STOPPED.iterdir()))
def test_a_stopped_folder_of_format_1_resumes(name, tmp_path, cli):
    folder = shutil.copytree(STOPPED / name, tmp_path / name)
    before = torchmmc.load(folder)
    assert before.summary["status"] == "interrupted"
    assert cli("resume", folder)[0] == 0
    after = torchmmc.load(folder)
    record = json.loads((folder / "run.json").read_text())
    assert record["format"] == after.summary["format"] == FORMAT
    for part, length in (("warmup_samples", 30), ("samples", 10)):
        old, new = (getattr(run, part)["eigenvalues"] for run in (before, after))
        assert new.shape[:2] == (2, length)
        np.testing.assert_array_equal(new[:, : old.shape[1]], old)
    assert after.summary["acceptance"]["hmc"] == after.stats["accepted"].mean() > 0.5


def test_the_tuning_of_a_format_1_folder_is_kept(tmp_path, cli):
    folder = shutil.copytree(STOPPED / "several_matrices", tmp_path / "run")
    before = torchmmc.load(folder).summary["parameters"]
    reach = read_tree(folder / "checkpoint.npz")["warmup"]["parameters"]["hop_reach"]
    assert cli("resume", folder)[0] == 0
    assert torchmmc.load(folder).summary["parameters"] == before
    assert read_tree(folder / "checkpoint.npz")["transitions"]["hop"]["reach"] == reach


def resumed(name, tmp_path, cli, *overrides):
    """The run before and after, and what resuming printed."""
    folder = shutil.copytree(HERE / name, tmp_path / "run")
    before = torchmmc.load(folder)
    code, out, err = cli("resume", folder, *overrides)
    assert (before.summary["status"], code) == ("interrupted", 0)
    return before, torchmmc.load(folder), out + err


@pytest.mark.parametrize(
    ("name", "kinetic"),
    [
        slow("stopped2/scouting", 1),
        ("stopped2/weighing_matrices", 1),
        slow("stopped2/weighing_eigenvalues", 0),
        ("stopped3/weighing", 1),
    ],
)
def test_an_older_search_begins_again_from_what_it_had_found(name, kinetic, tmp_path, cli):
    assert upgraded(read_tree(HERE / name / "checkpoint.npz"))["search"]["found"]["waiting"]
    _, run, _ = resumed(name, tmp_path, cli)
    share, abs_m1 = two_by_two_sphere(-30, 30, kinetic)
    heavy, light = run.summary["vacua"]
    error = np.hypot(heavy["log_weight_error"], light["log_weight_error"])
    assert light["filling"] == [2] and error < 0.5
    assert abs(light["log_weight"] - np.log(share / (1 - share))) < 4 * error
    assert pull(run, "abs_m1", abs_m1) < 4


@pytest.mark.parametrize("release", ["stopped2", "stopped3"])
@pytest.mark.parametrize("name", ["allotted_in_warmup", "minima_in_warmup"])
def test_the_vacua_of_an_older_warm_up_are_kept(release, name, tmp_path, cli):
    saved = read_tree(HERE / release / name / "vacua.npz")
    before, after, printed = resumed(f"{release}/{name}", tmp_path, cli, "run.progress=true")
    assert "search:" not in printed
    old, new = (run.warmup_samples["eigenvalues"] for run in (before, after))
    np.testing.assert_array_equal(new[:, : old.shape[1]], old)
    assert [v["log_weight"] for v in after.summary["vacua"]] == saved["log_weights"].tolist()
    assert all(vacuum["occupancy"] for vacuum in after.summary["vacua"])
    if name == "allotted_in_warmup":
        assert len(np.unique(after.weights)) == 2
        assert pull(after, "abs_m1", two_by_two_sphere(-30, 30, 1)[1]) < 4
    else:
        assert after.summary["acceptance"]["jump"] > 0


def test_a_run_of_format_7_goes_on_with_its_chains_and_all_their_eigenvalues(tmp_path, cli):
    before, after, _ = resumed("stopped7/sampling", tmp_path, cli)
    old, new = (run.samples["eigenvalues"] for run in (before, after))
    assert new.shape == (4, 600, 2) and after.config["run"]["thin_spectra"] == 1
    np.testing.assert_array_equal(new[:, : old.shape[1]], old)
    assert pull(after, "abs_m1", two_by_two_sphere(-30, 30, 1)[1]) < 4


def test_a_run_of_format_8_goes_on_and_begins_to_keep_its_matrices(tmp_path, cli):
    before, after, _ = resumed(
        "stopped8/circle", tmp_path, cli, "run.steps=12000 run.keep_matrices=2"
    )
    np.testing.assert_array_equal(after.samples["angles"][:, :6], before.samples["angles"])
    after.measure(squares=lambda x: x.abs().square().sum((2, 3, 4)).mean(1) / 2)
    np.testing.assert_allclose(after.samples["squares"], after.samples["extent"][:, 6::2])
    assert pull(after, "extent", free_model(torchmmc.Bfss(2, 2, 4, mass=1, coupling=0))[0]) < 4


@pytest.mark.parametrize("lost", ["summary.json", "vacua.npz"])
def test_a_finished_run_of_format_2_gives_the_same_summary_again(lost, tmp_path):
    folder = shutil.copytree(STOPPED_2 / "diagram/points/N=2,c=24.000032", tmp_path / "run")
    written = json.loads((folder / "summary.json").read_text())
    (folder / lost).unlink()
    run = torchmmc.load(folder)
    assert run.summary["search"].items() >= written["search"].items()
    for key in ("filling", "log_weight", "log_weight_error", "phase", "starts", "occupancy"):
        assert [v[key] for v in run.summary["vacua"]] == [v[key] for v in written["vacua"]]
    mean = written["observables"]["abs_m1"]["mean"]
    assert (run.weights * run.samples["abs_m1"]).sum() == pytest.approx(mean, rel=1e-12)


@pytest.mark.slow
def test_a_diagram_of_format_2_resumes_and_carries_its_old_points_vacua(tmp_path, cli):
    folder = shutil.copytree(STOPPED_2 / "diagram", tmp_path / "diagram")
    stopped = folder / "points" / "N=2,c=22.308224"
    assert torchmmc.load(stopped).summary["status"] == "interrupted"
    model = "model=fuzzy_sphere model.N=2 model.b=-30 model.c=interval(8,104)"
    keys = "run.chains=2 run.warmup=8 run.steps=24 sampler.search_steps=160"
    assert cli("diagram", model, keys, "hydra.run.dir=diagram")[0] == 0
    summary = torchmmc.load(stopped).summary
    assert summary["search"]["carried"] == 2
    two, one = sorted(summary["vacua"], key=lambda vacuum: vacuum["filling"])
    error = np.hypot(one["log_weight_error"], two["log_weight_error"])
    lead = logit(two_by_two_sphere(-30, 22.308224, 1)[0])
    assert abs(one["log_weight"] - two["log_weight"] - lead) < 4 * error and error < 0.6 * 2**0.5
    with (folder / "boundaries.csv").open(encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    exact = brentq(lambda c: two_by_two_sphere(-30, c, 1)[0] - 0.5, 15, 25, xtol=1e-3)
    # The job's steps do not pay for weighing both vacua at a new point, so this error may be large.
    assert abs(float(row["model.c"]) - exact) < 4 * float(row["error"])


SPHERE = torchmmc.FuzzySphere(2, -30, 30, 1)
FREE = {"N": 2, "matrices": 2, "sites": 4, "mass": 1, "coupling": 0}
# For each folder: its action, and the keys in which its job differs from the others'.
JOBS = {
    "minimising": (torchmmc.Multitrace(6, -2.6, 1.7), {"sampler": "eigen"}),
    "eigenvalues": (torchmmc.Multitrace(6, -2.6, 1.7), {"sampler": "eigen"}),
    "eigenvalues_at_a_wall": (Wishart(), {"sampler": "eigen"}),
    "traces_in_warmup": (torchmmc.Dirac10(4, -3.3), {}),
    "single_precision": (torchmmc.Commutator(2, 3, 1, 0, 1), {"dtype": "complex64"}),
    "scouting": (SPHERE, {}),
    "weighing": (SPHERE, {}),
    "classical": (SPHERE, {}),
    "auditing": (SPHERE, {}),
    "allotted_in_warmup": (SPHERE, {}),
    "metastable": (Metastable(), {"init": "zero"}),
    "turns": (Ring(), {"search_steps": 400}),
    "circle_scouting": (Shells(True), {}),
    "circle_static": (Shells(True), {}),
    "circle_weighing": (Shells(True), {}),
    "circle_in_warmup": (Shells(True), {}),
    "circle": (torchmmc.Bfss(**FREE), {}),
    "circle_ungauged": (torchmmc.Bfss(**FREE, gauged=False, derivative="three_point"), {}),
}
LONG_SEARCHES = ("scouting", "classical", "auditing", "circle_scouting", "circle_static")
FOLDERS = [(k, path.name) for k in (4, 5, 6) for path in sorted((HERE / f"stopped{k}").iterdir())]


@pytest.mark.parametrize(
    ("format", "name"), [slow(*each) if each[1] in LONG_SEARCHES else each for each in FOLDERS]
)
def test_a_stopped_folder_of_a_later_format_opens_whole_and_resumes(format, name, tmp_path):
    folder = shutil.copytree(HERE / f"stopped{format}" / name, tmp_path / name)
    written, before = json.loads((folder / "summary.json").read_text()), torchmmc.load(folder)
    assert (written["format"], before.summary["status"]) == (format, "interrupted")
    assert before.summary["draws"] == written["draws"]
    action, keys = JOBS[name]
    run = torchmmc.sample(action, folder=folder, chains=2, warmup=40, steps=400, seed=1, **keys)
    assert (run.summary["status"], run.summary["draws"]) == ("finished", 400)
    for part in ("warmup_samples", "samples"):
        for key, old in getattr(before, part).items():
            np.testing.assert_array_equal(getattr(run, part)[key][:, : old.shape[1]], old)
    if written["draws"]:
        assert run.summary["parameters"].items() >= written["parameters"].items()
    assert run.summary["acceptance"]["hmc"] > 0.6
    if action is SPHERE:
        assert pull(run, "abs_m1", two_by_two_sphere(-30, 30, 1)[1]) < 4
    if isinstance(action, Wishart):
        assert pull(run, "m1", 5 / 3) < 4
    if isinstance(action, torchmmc.Bfss):
        assert pull(run, "extent", free_model(action)[0]) < 4
    if isinstance(action, Shells):
        inner, outer = (
            radial_log_z(lambda r: r**2 * (r**2 - 16) ** 2 / 24, 8, 1, True, *ends, 200)
            for ends in ((0, 2.3), (2.3, 5.5))
        )
        heavy, light = run.summary["vacua"]
        error = np.hypot(heavy["log_weight_error"], light["log_weight_error"])
        assert abs(light["log_weight"] + abs(inner - outer)) < 4 * error < 3


def names_in(node, found):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        found.add(key)
        if isinstance(value, dict | list):
            names_in(value, found)
    return {name for name in found if isinstance(name, str)}


NAMES_OF_FORMAT_7 = """aims anchor anchors annealing audit audit_excess audit_method audit_needs
audit_open audited audits begun cadence carried centre chains cluster colours commutant complete
coordinates count counts crossings current directions divergences draws elements energy entered
error escape_rate escape_rate_error escapes expanded factors falls flat flavours flip_probability
floor format found hmc homes hop images integration integrator interval joint jump knots largest
last_error leapfrog_steps length log_sum log_z looked_far method moving moving_walls mu_beta
names narrow_wells needs_total noise number orbit out_of_steps path phi planned points previous
probes proposals queue ratios reach records reopened report rounds rows runaways sampling scale
search second_looks seconds sigma_alpha sigma_beta size smooth soft spectrum spread starts static
step_size steps stiff stiffness strayed symmetry tag tallies trace_mass transitions tuner turns
unexplored unitary unstable unweighed user_eigenvalue_moves user_moves vacua values waiting walled
warmup warmup_draws weighed weighs weights well withdrawn witnesses"""


def test_the_names_in_a_checkpoint_follow_no_class_or_field(tmp_path):
    """A change of this list needs a new format, with a step of migration."""
    action, job = torchmmc.FuzzySphere(2, -30, 30), {"chains": 2, "seed": 1, "folder": tmp_path}
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Crash):
        fail_at(patch, Integration, "step", 5)
        torchmmc.sample(action, checkpoint_seconds=1e-6, **job)
    names = names_in(read_tree(tmp_path / "checkpoint.npz"), set())
    later = "cautions", "escaping", "last", "may_escape"  # they have defaults
    assert names == {*NAMES_OF_FORMAT_7.split(), *later}
