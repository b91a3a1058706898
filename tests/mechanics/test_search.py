import itertools
import math

import numpy as np
import pytest
import torch

import torchmmc
from tests.helpers import CPU, Crash, assert_same_draws, fail_at, pull, slow, warned
from tests.thermal_circle import Potential, fermion_means, free_model, radial_log_z, tr
from torchmmc import Bfss, InputError
from torchmmc.actions.spheres import fuzzy_spheres
from torchmmc.runs.simulation import Simulation
from torchmmc.targets import make_target
from torchmmc.vacua.circle.findings import CircleFindings
from torchmmc.vacua.search import Request, Search


def shells(r2, tilt):
    """Wells at r = 0 and near r = 4, with a high barrier between them."""
    return r2 * (r2 - 16) ** 2 / 24 - tilt * r2 / 16


def two_shells(tilt, gauged):
    action = Potential(2, lambda x: shells(tr(x @ x).sum(-1), tilt), sites=8, gauged=gauged)
    ends = (0, 2.3), (2.3, 5.5)
    return action, [radial_log_z(lambda r: shells(r**2, tilt), 8, 1, gauged, *e, 200) for e in ends]


@pytest.mark.parametrize(
    "action",
    [
        Bfss(2, 1, 3, 1.5, mass=1, coupling=0),
        slow(Bfss(3, 2, 8, 0.8, mass=1, coupling=0, derivative="three_point")),
        slow(Bfss(3, 2, 8, 0.4, mass=1, coupling=0, gauged=False)),
        slow(Bfss(4, 5, 6, 3, mass=1, coupling=0)),
    ],
)
def test_log_z_of_free_matrices(action):
    found = torchmmc.log_partition(action, seed=1)
    print(found, free_model(action)[2])
    assert abs(found["log_z"] - free_model(action)[2]) < 4 * found["error"] < 2


@pytest.mark.slow
@pytest.mark.parametrize(("tilt", "gauged"), [(0, True), (-3, True), (-5, False), (-8, False)])
def test_two_shells_get_the_weights_of_their_transfer_matrices(tilt, gauged):
    action, (inner, outer) = two_shells(tilt, gauged)
    run = torchmmc.sample(
        action, seed=1, observables={"far": lambda phi: 1.0 * (tr(phi @ phi).mean((1, 2)) > 5)}
    )
    vacua = sorted(run.summary["vacua"], key=lambda v: v["observables"]["extent"]["mean"])
    assert len(vacua) == 2 and run.summary["search"]["audit"] != "skipped"
    error = math.hypot(*(v["log_weight_error"] for v in vacua))
    print(vacua[1]["log_weight"] - vacua[0]["log_weight"], error, outer - inner)
    assert abs(vacua[1]["log_weight"] - vacua[0]["log_weight"] - outer + inner) < 4 * error < 3
    assert pull(run, "far", 1 / (1 + math.exp(inner - outer))) < 4


# The coefficients of x, x², … in v; N, sites and T.
WELLS = {
    "one well": ([0, 0.5, 0, 0.25], 6, 12, 0.7),
    "deep wells": ([0.1, -4, 0, 0.25], 4, 16, 1.0),
    "shallow wells": ([0.15, -1.5, 0, 0.25], 3, 8, 1.0),
    "three wells": ([0, 2.2, 0, -1, 0, 0.11], 4, 16, 0.6),
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("case", WELLS)
def test_one_gauged_matrix_matches_its_free_fermions(case, seed):
    coefficients, n, sites, temperature = WELLS[case]

    def formula(x):
        powers = itertools.accumulate([x] * len(coefficients), torch.matmul)
        return n * sum(c * tr(each) for c, each in zip(coefficients, powers, strict=True)).sum(-1)

    action = Potential(n, formula, sites=sites, temperature=temperature, traceless=False)
    exact = fermion_means(np.polynomial.Polynomial([0, *coefficients]), n, sites, temperature, 5)
    run = torchmmc.sample(action, seed=seed)
    assert max(pull(run, name, value) for name, value in exact.items()) < 4


@pytest.mark.slow
def test_light_spheres_that_nodes_leave_are_weighed():
    found = torchmmc.find_vacua(Bfss(6, 3, 8, mu=2), seed=1)
    assert "confined" in found[0]["starts"] and len(found) > 2
    assert all(vacuum["log_weight"] < -20 for vacuum in found[1:])


class ChernSimons(torchmmc.Mechanics):
    """Near alpha = 2 only the motion in time and the gauge field keep the matrices at zero."""

    def __init__(self, N, alpha):
        super().__init__(N, matrices=4, sites=8, temperature=1.5)
        self.alpha = alpha

    def cubic(self, x):
        return 4 * self.N * tr(-1j * x[..., 0, :, :] @ x[..., 1, :, :] @ x[..., 2, :, :])

    def potential(self, x):
        products = x.unsqueeze(-3) @ x.unsqueeze(-4)
        commutators = products - products.transpose(-3, -4)
        even = tr(x @ x).sum(-1) / 2 - tr(commutators @ commutators).sum((-1, -2)) / 4
        return self.N * even - self.alpha * self.cubic(x)

    def observables(self, phi):
        return {"slope": self.cubic(phi).mean(1) / self.temperature}

    def starts(self):
        sphere = fuzzy_spheres(self.N, torch.tensor(1.5, dtype=torch.float64))["sphere"]
        return {"sphere": torch.cat([sphere, 0 * sphere[:1]]), "zero": 0 * sphere[[0] * 4]}


@pytest.mark.slow
def test_a_vacuum_that_the_static_model_lacks_has_the_weight_of_an_integral_over_the_coupling():
    nodes, weights = np.polynomial.legendre.leggauss(6)
    runs = [
        torchmmc.sample(ChernSimons(6, 1 + x), seed=1, init="zero", search=False) for x in nodes
    ]
    slopes = [run.summary["observables"]["slope"] for run in runs]
    start, end = (torchmmc.log_partition(ChernSimons(6, alpha), seed=1) for alpha in (0, 2))
    expected = start["log_z"] + weights @ [slope["mean"] for slope in slopes] - end["log_z"]
    errors = [start["error"], end["error"], *(weights * [slope["error"] for slope in slopes])]
    found = torchmmc.find_vacua(ChernSimons(6, 2), seed=1)
    (zero,) = (vacuum for vacuum in found if "zero" in vacuum["starts"])
    error = math.hypot(*errors, zero["log_weight_error"], found[0]["log_weight_error"])
    print(zero["log_weight"], expected, error)
    assert "sphere" in found[0]["starts"] and abs(zero["log_weight"] - expected) < 4 * error < 12


@pytest.mark.slow
def test_a_vacuum_that_is_found_late_is_weighed_and_costs_the_others_nothing(
    generator, monkeypatch
):
    def formula(x):
        squares = tr(x @ x).sum(-1)
        return torch.minimum(shells(squares, 0), (squares - 50) ** 2 - 8)

    def finish():
        while not search.finished:
            search.step(float(torch.rand((), generator=generator)), generator)
        return search.found.result()

    def blind(self, new, original=CircleFindings.enter):
        if target.space.shown(new.draws).square().sum((2, 3, 4)).mean() < 40:
            original(self, new)

    target = make_target(Potential(2, formula, sites=8), CPU)
    search = Search(CircleFindings(target, Request(1500, 1500)))
    with monkeypatch.context() as patch:
        patch.setattr(CircleFindings, "enter", blind)
        assert len(finish()) == 2
    steps = [nodes.steps for _, nodes in search.found.laid()]
    search.found.request = Request(*[search.found.own_steps + 1] * 2)
    assert search.reopen(target.space.from_given(torch.diag(torch.tensor([5.0, -5])).double()))
    vacua = finish()
    assert len(vacua) == 3 and np.isfinite(vacua.log_weights).all()
    assert sorted(nodes.steps for _, nodes in search.found.laid()) == sorted([*steps, 40])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("action", "models"), [(two_shells(0, True)[0], 1), (ChernSimons(4, 2.1), 2)]
)
def test_a_search_that_is_stopped_again_and_again_gives_the_same_run(
    action, models, tmp_path, monkeypatch
):
    def noted(self, *given, original=Simulation.advance_search):
        found = self.search.found
        tasks.add((task := original(self, *given), len(found.models)))
        return task

    job, tasks = {"seed": 1, "warmup": 20, "steps": 10, "chains": 3}, set()
    monkeypatch.setattr(Simulation, "advance_search", noted)
    for steps in itertools.chain([5, 20], itertools.repeat(45)):
        with monkeypatch.context() as patch, pytest.raises(Crash):
            fail_at(patch, Simulation, "advance_search", steps)
            fail_at(patch, Simulation, "advance", 3)
            torchmmc.sample(action, folder=tmp_path, checkpoint_seconds=1e-6, **job)
        if (tmp_path / "vacua.npz").exists():
            break
    assert {("scouting", 0), ("auditing the static model", 1), ("weighing", models)} <= tasks
    assert_same_draws(
        torchmmc.sample(action, folder=tmp_path, **job), torchmmc.sample(action, **job)
    )


@pytest.mark.slow
def test_the_fuzzy_sphere_is_found_as_a_light_vacuum_and_can_start_a_run():
    heavy, *others = torchmmc.find_vacua(action := Bfss(4, 9, 8, mu=4), seed=1)
    assert {"confined", "deconfined"} <= set(heavy["starts"])
    (sphere,) = (v for v in others if "sphere" in v["starts"])
    assert sphere["log_weight"] < -100 and sphere["phi"].shape == (8, 9, 4, 4)
    run = torchmmc.sample(action, seed=1, init=sphere["phi"], search=False, warmup=100, steps=100)
    classical = 4**2 * (4**2 - 1) / 4
    assert 0.7 * classical < run.summary["observables"]["extent"]["mean"] < classical


@pytest.mark.slow
def test_a_run_says_when_its_weighing_or_its_audit_is_too_dear():
    run = torchmmc.sample(two_shells(0, True)[0], seed=1, search_steps=1, warmup=20, steps=20)
    assert warned(run, "were not weighed, since sampler.search_steps ran out")
    assert run.summary["search"]["audit"] == "skipped"
    assert [v["log_weight"] for v in run.summary["vacua"]] == [0, None]


@pytest.mark.slow
def test_a_potential_without_a_bottom_is_called_metastable_or_refused():
    def cubic(g):
        return Potential(3, lambda x: 3 * tr(x @ x / 2 + g * x @ x @ x).sum(-1), sites=8)

    run = torchmmc.sample(cubic(0.02), seed=1, steps=100)
    assert warned(run, "with walls") and np.isfinite(run.samples["extent"]).all()
    with pytest.raises(InputError, match="unbounded below"):
        torchmmc.sample(Potential(3, lambda x: -tr(x @ x @ x @ x).sum(-1), sites=8), seed=1)


@pytest.mark.slow
def test_a_potential_that_levels_off_gets_a_warning():
    action = Potential(2, lambda x: tr(x @ x).sum(-1).tanh(), sites=4)
    assert warned(torchmmc.sample(action, seed=1, warmup=20, steps=20), "seems unbounded below")
