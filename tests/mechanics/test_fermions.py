"""Fermions on a thermal circle, against their dense matrix at the sites."""

import math
import re
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchmmc
from tests import fermions
from tests.exactness import CASES, LIMIT, exact_draws, largest_pull, whole_steps
from tests.fermions import InTime, dense_in_time, log_fermion_weight, majorana, quark
from tests.helpers import (
    ROOT,
    Crash,
    assert_same_draws,
    fail_at,
    pull,
    slow,
    target_of,
    warned,
    without_kernels,
)
from tests.thermal_circle import Potential, exact_stacks, tr
from torchmmc import Bfss, Fermions, InputError
from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.masses import Mass
from torchmmc.backends.system import Plan
from torchmmc.backends.withdrawal import Withdrawn
from torchmmc.chains.chains import Chains
from torchmmc.hermitian import pack
from torchmmc.moves.effective_masses import fit_masses
from torchmmc.moves.rhmc import FermionTuning, Trajectory
from torchmmc.runs.simulation import Simulation
from torchmmc.targets import pseudofermions
from torchmmc.targets.site_operator import IMAGE
from torchmmc.targets.time_operator import TimeOperator
from torchmmc.vacua.weights.fermion_path import FermionPath

QUICK = {"search": False, "warmup": 20, "steps": 12, "chains": 3, "seed": 1}
MODELS = [
    Bfss(2, 9, 3, 0.8, coupling=1.3, mu=2, derivative="three_point", fermions=True),
    Bfss(3, 9, 2, mu=1, fermions=True),
    CASES["quarks"].action,
]


def chains_of(action, generator, count=2):
    target = target_of(action)
    phi = target.space.physical(target.space.random(generator, count) / 2)
    angles = torch.rand(count, action.N, generator=generator, dtype=torch.float64).mul(3).sort()[0]
    phi[:, -1] = torch.diag_embed(angles)
    return Chains(target, pack(phi)), target.space.shown(phi), angles, phi


def test_the_operator_of_bfss_is_that_of_its_definition(generator):
    _, x, _, _ = chains_of(action := MODELS[0], generator)
    tenth = torch.zeros_like(x[0, 0, :1])
    expected = fermions.operator(torch.cat([1.3**0.5 * x[0, 0], tenth]), 0.75 * 2) / (0.8 * 3)
    torch.testing.assert_close(fermions.local_blocks(action, x)[0, 0], expected)


@pytest.mark.parametrize("action", MODELS)
def test_the_preconditioned_operator_has_the_determinant_and_the_phase(action, generator):
    chains, x, angles, phi = chains_of(action, generator)
    own, exact = chains.target.time_fermions, log_fermion_weight(action, phi)
    operator = own.operator(chains.state, torch.full((2,), 1.7, dtype=torch.float64))
    units = torch.eye(operator.entries, dtype=torch.float64)
    real = torch.stack([operator(unit.repeat(2, 1)) for unit in units], 2)
    free = operator.free_action()
    found = own.fermions.exponent / 4 * real.slogdet().logabsdet - free
    torch.testing.assert_close(found.diff(), exact.diff())

    factor = fermions.pfaffian_by_elimination if own.fermions.pfaffian else np.linalg.slogdet
    both = dense_in_time(action, x, angles)
    rest = dense_in_time(action, 0 * x, 0 * angles)[0]
    rest = rest - torch.block_diag(*fermions.local_blocks(action, 0 * x)[0])
    units = [
        (factor(each.numpy())[0] / factor(rest.numpy())[0]) ** own.fermions.power for each in both
    ]
    np.testing.assert_allclose(np.exp(1j * own.phase(chains.state).numpy()), units)


@pytest.mark.parametrize("action", MODELS[::2])
def test_noise_estimates_the_log_of_the_whole_weight(action, generator):
    chains, *_, phi = chains_of(action, generator, 1)
    exact = log_fermion_weight(action, phi)
    logs = chains.target.time_fermions.log_weight(chains.state.rows([0] * 2000), generator)
    assert abs(logs.mean() - exact[0]) < 4 * logs.std() / 2000**0.5 < 0.4


@pytest.mark.parametrize("action", MODELS[::2])
def test_the_kernel_makes_torchs_iterations_and_force(action, generator, monkeypatch):
    chains = chains_of(action, generator, 3)[0]
    operator = chains.target.time_fermions.operator(chains.state)
    fermions.assert_the_kernel_does_as_torch(operator, generator, monkeypatch)


@pytest.mark.parametrize("action", MODELS[::2])
def test_the_energy_has_the_traces_of_the_dense_matrix(action, generator):
    """They are the slopes of log |det| as aY grows, and as the matrices in it do."""
    chains, x, angles, _ = chains_of(action, generator, 1)
    operator = chains.target.time_fermions.operator(chains.state.rows([0] * 400))
    noise = pseudofermions.noise_for(operator, generator)
    found = operator.traces(noise, pseudofermions.solution(operator, operator.source(noise)))
    inverse = dense_in_time(action, x, angles)[0].inverse()
    grown, shrunk = (fermions.local_blocks(action, k * x)[0] for k in (1.001, 0.999))
    blocks = fermions.local_blocks(action, x)[0], (grown - shrunk) / 0.002
    for values, block in zip(found, blocks, strict=True):
        exact = (inverse @ torch.block_diag(*block)).trace().real
        assert abs(values.mean() - exact) < 4 * values.std() / 20 < abs(exact)


def trajectory_of(name, generator):
    chains = Chains(target_of(CASES[name].action), pack(exact_draws(name)[:16]))
    fit_masses(chains, generator)
    tuning, rows = FermionTuning(np.log([[1.5, 5, 0.01, 4]])), np.zeros(16, int)
    return Trajectory(chains, tuning, rows, generator)


def plan_of(trajectory, size, steps):
    system = trajectory.chains.system(Mass(), INTEGRATORS["omelyan"])
    return Plan(system, torch.full((16,), size, dtype=torch.float64), np.array([steps]))


@pytest.mark.parametrize("name", ["majorana", "quarks"])
def test_a_trajectory_is_reversible_and_its_forces_are_those_of_its_energy(name, monkeypatch):
    own = trajectory_of(name, torch.Generator().manual_seed(0))
    start, plan = own.state, plan_of(own, 0.3, 2)
    for _ in range(2):
        own.follow(plan, plan.sizes)
        own.momentum, own.turning = -own.momentum, -own.turning
    torch.testing.assert_close(own.state.coordinates, start.coordinates, atol=1e-5, rtol=0)
    torch.testing.assert_close(own.state.angles, start.angles, atol=1e-5, rtol=0)

    for constant in ("_OF_A_FORCE", "_OF_FRACTIONS"):
        monkeypatch.setattr(pseudofermions, constant, 1e-5)
    errors = []
    for steps in (2, 8):
        own = trajectory_of(name, torch.Generator().manual_seed(0))
        errors.append(own.tested(plan_of(own, 0.6 / steps, steps)).error.abs().median())
    assert errors[1] < errors[0] / 8


def test_a_holonomy_term_pushes_the_angles(monkeypatch):
    def term(_, angles):
        return 3 * angles.cos().sum(-1)

    monkeypatch.setattr(InTime, "holonomy_term", term, raising=False)
    own = trajectory_of("majorana", torch.Generator().manual_seed(0))
    assert own.state.term and own.tested(plan_of(own, 0.1, 15)).error.abs().median() < 0.1


@pytest.mark.parametrize("case", ["majorana", "quarks"])
def test_whole_steps_are_exact(case):
    assert largest_pull(case, whole_steps, step_size=0.5, leapfrog_steps=3) < LIMIT


@pytest.mark.slow
def test_whole_steps_are_exact_without_compiled_kernels(monkeypatch):
    without_kernels(monkeypatch)
    assert largest_pull("majorana", whole_steps, step_size=0.5, leapfrog_steps=3) < LIMIT


def test_the_harness_fails_steps_that_forget_the_preconditioners_determinant(monkeypatch):
    monkeypatch.setattr(TimeOperator, "free_action", lambda own: 0 * own.masses)
    assert largest_pull("majorana", whole_steps, step_size=0.5, leapfrog_steps=3) > LIMIT


def test_a_wrong_operator_in_single_precision_is_withdrawn(generator):
    """It gives the fermions' share of the energy."""
    chains = chains_of(CASES["quarks"].action, generator)[0]
    own = chains.target.time_fermions
    own.confirm(chains.state)
    own.local._runners[IMAGE, True].program.weights[:] *= 1.01
    with pytest.raises(Withdrawn):
        own.confirm(chains.state)


def test_rounding_leaves_no_trace_that_could_grow(generator):
    own = trajectory_of("majorana", generator)
    own.state.coordinates += 1e-6 * torch.eye(2)
    accepted = own.tested(plan_of(own, 0.1, 1)).hmc.accepted
    assert tr(own.chains.state.coordinates[accepted]).abs().max() < 1e-14


def test_a_solver_that_does_not_converge_stops_the_run(monkeypatch):
    monkeypatch.setattr(pseudofermions, "_MOST_ITERATIONS", 3)
    with pytest.raises(InputError, match="does not converge"):
        torchmmc.sample(CASES["majorana"].action, **QUICK)


def test_a_solver_that_does_not_converge_gives_a_vacuum_no_weight(monkeypatch, generator):
    target, draws = target_of(CASES["majorana"].action), pack(exact_draws("majorana")[:4])
    path, regions = FermionPath.laid(0, target, draws, generator), SimpleNamespace(of=lambda x: [0])
    path.steps = 100
    for most, known in [(2000, False), (2000, True), (2, False)]:
        monkeypatch.setattr(pseudofermions, "_MOST_ITERATIONS", most)
        path.step(target, None, (regions, 0), 0.5, generator)
        assert math.isfinite(path.estimate()[0]) == known


def test_more_sites_need_no_more_iterations():
    models = (Bfss(2, 9, sites, mu=2, fermions=True) for sites in (8, 32))
    few, many = (
        torchmmc.sample(own, **QUICK).summary["parameters"]["iterations"] for own in models
    )
    assert 5 < many <= few + 1


@pytest.mark.parametrize("search", [False, slow(True)])
def test_a_run_resumes_and_says_what_it_leaves_out(search, tmp_path, monkeypatch, cli):
    action, job = CASES["majorana"].action, QUICK | {"search": search, "steps": 40}
    folder = tmp_path / "run"
    for method, calls in [*[("advance_search", 20)] * search, ("advance", 7), ("advance", 20)]:
        with monkeypatch.context() as patch, pytest.raises(Crash):
            fail_at(patch, Simulation, method, calls)
            torchmmc.sample(action, folder=folder, checkpoint_seconds=1e-6, **job)
    run = torchmmc.sample(action, folder=folder, **job)
    assert_same_draws(run, torchmmc.sample(action, **job))
    summary = run.summary
    assert warned(run, "phase-quenched") and summary["compiled"] is True
    assert summary["phase_quenched"]["energy"] == summary["observables"]["energy"]
    assert summary["sign"]["mean"] == pytest.approx(np.nanmean(np.cos(run.stats["phase"])), abs=0.1)
    assert math.isnan(run.estimate("specific_heat")["mean"]) and cli("report run")[0] == 0
    edited = InTime(2, action.formula, lambda x, psi: 1.01 * majorana(x, psi), **_options(action))
    with pytest.raises(InputError, match="of the fermions"):
        torchmmc.sample(edited, folder=folder, **job)


def _options(action):
    keys = "matrices", "sites", "temperature"
    return {key: getattr(action, key) for key in keys} | {"fermions": action._fermions}


def test_reweighting_is_refused(tmp_path):
    for k, temperature in enumerate((1, 1.1)):
        action = Bfss(2, 9, 2, temperature, mu=2, fermions=True)
        torchmmc.sample(action, folder=tmp_path / str(k), stream=k, keep_matrices=1, **QUICK)
    with pytest.raises(InputError, match="cannot be reweighted"):
        torchmmc.load_sweep(tmp_path).reweight("temperature")


def gaussian(x):
    return tr(x @ x).sum(-1)


@pytest.mark.parametrize(
    ("operator", "kind", "words"),
    [
        (lambda x, psi: quark(x, psi).conj(), Fermions((2, 2)), "not linear"),
        (lambda x, psi: x[:, 0] * psi, Fermions((2, 2)), "cannot be gauged"),
        (lambda x, psi: quark(x.detach(), psi), Fermions((2, 2)), "no force"),
        (lambda x, psi: psi[:, 0], Fermions((2, 2)), r"InTime\.dirac raised"),
        (lambda x, psi: x @ psi, Fermions((2, 2, 2), pfaffian=True), "not antisymmetric"),
        (quark, Fermions((2,)), "must end in"),
        (quark, Fermions((2, 2), pfaffian=True), "two halves"),
        (quark, Fermions((2, 2), -1), "must not be negative"),
    ],
)
def test_faulty_fermions_are_refused(operator, kind, words):
    with pytest.raises(InputError, match=words):
        torchmmc.sample(InTime(2, gaussian, operator, matrices=2, fermions=kind), **QUICK)


def test_bfss_has_fermions_only_with_nine_matrices():
    with pytest.raises(InputError, match="needs nine matrices"):
        Bfss(2, 3, fermions=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "known"),
    [
        (
            (2, 9, 4, 1, 0, 1, 2),
            [(3.490, 0.027), (2.188, 0.007), (0.8883, 0.0027), (9.24, 0.07)],
        ),
        (
            (3, 9, 4, 1.5, 0, 1, 2, True, "three_point"),
            [(6.448, 0.037), (2.632, 0.006), (0.9438, 0.0006), (12.02, 0.06)],
        ),
        ((2, 9, 4, 6, 0, 1, 24), [(7.6235, 0), (0.25453, 0), (0.7951, 0)]),
    ],
)
def test_bfss_has_the_values_of_dense_chains_and_of_its_free_limit(model, known):
    run = torchmmc.sample(Bfss(*model, fermions=True), seed=1)
    print(run.summary["observables"], run.summary["seconds"], run.summary["warnings"])
    for name, value in zip(("energy", "extent", "polyakov", "commutators"), known, strict=False):
        assert pull(run, name, *value) < 4
    assert pull(run, "primitive_energy", *known[0]) < 4 and run.summary["converged"]
    # The difference of the two energies is half the Schwinger–Dyson sum, less its exact value.
    identity = run.estimate(lambda one, other: one - other, "energy", "primitive_energy")
    assert abs(identity["mean"]) < 4 * identity["error"]


def two_wells(tilt, gauged=False):
    def operator(x, psi):
        return 2 * psi + tilt * (0.15 * tr(x[:, 0])[:, None, None] * psi + 0.1 * x[:, 0] @ psi)

    def potential(x):
        return tr(x @ x).sum(-1) - 6 * tr(x).sum(-1).abs()

    own = {"sites": 4, "gauged": gauged, "traceless": False, "fermions": Fermions((2, 2), 2)}
    return InTime(2, potential, operator, **own)


@pytest.mark.slow
def test_the_wells_change_places_where_the_fermions_do_not_tell_them_apart(caplog):
    with caplog.at_level("INFO", "torchmmc"):
        found = torchmmc.find_transition(two_wells, -0.3, 0.8, seed=1)
    assert abs(found) < 4 * float(re.findall(r"the same at .* ± (.*)", caplog.text)[0]) < 0.4


@pytest.mark.slow
def test_a_diagram_finds_that_place_too():
    (row,) = torchmmc.phase_diagram(two_wells, tilt=(-0.7, 1.2), seed=1, steps=100)["boundaries"]
    print(row)
    assert row["order"] == "first" and abs(row["tilt"]) < 4 * row["error"] < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("case", ["majorana", "quarks"])
def test_log_z_is_that_of_free_bosons_times_their_mean_determinant(case):
    own = CASES[case].action
    keys = _options(own) | {"traceless": own.traceless, "derivative": own.derivative}
    action = InTime(2, gaussian, own.operator, **keys)
    stacks = exact_stacks(action, lambda x: 0 * tr(x[:, :, 0]), 20000)
    weights = torch.cat([log_fermion_weight(action, part) for part in stacks.split(2000)]).exp()
    keys.pop("fermions")
    bosons = torchmmc.log_partition(Potential(2, gaussian, **keys), seed=1)
    found = torchmmc.log_partition(action, seed=2)
    print(found, bosons, weights.mean().log())
    error = math.hypot(found["error"], bosons["error"], weights.std() / weights.mean() / 20000**0.5)
    assert abs(found["log_z"] - bosons["log_z"] - weights.mean().log()) < 4 * error < 2


@pytest.mark.slow
@pytest.mark.parametrize(("gauged", "seed"), [(True, 1), (False, 2), (True, 3)])
def test_fermions_decide_between_wells_that_are_mirror_images_for_the_bosons(gauged, seed):
    """Each well is a free model, shifted by ±3, whose draws give the mean determinant."""
    action = two_wells(1, gauged)
    free, weights, means = exact_stacks(action, lambda x: 0 * tr(x[:, :, 0]), 20000), [], []
    for sign in (1, -1):
        stacks = free + sign * 3 * torch.eye(2) * (torch.arange(5) < 4)[:, None, None]
        weights.append(log_fermion_weight(action, stacks).exp())
        means.append(tr(stacks[:, :-1]).mean(1) / 2)
    run = torchmmc.sample(action, seed=seed)
    heavy, light = run.summary["vacua"]
    exact = -abs(float((weights[1].sum() / weights[0].sum()).log()))
    print(exact, heavy["log_weight_error"], light["log_weight"], run.summary["observables"]["m1"])
    error = math.hypot(heavy["log_weight_error"], light["log_weight_error"])
    assert abs(light["log_weight"] - exact) < 4 * error < abs(exact)
    assert pull(run, "m1", np.average(torch.cat(means), weights=torch.cat(weights)), 0.01) < 4


@pytest.mark.slow
def test_a_short_lived_sphere_gets_its_hundredth_of_the_weight():
    """Scouts may leave it before it is listed. Then the chains enter and leave it themselves."""
    action = Bfss(2, 9, 6, 1.5, mu=3, derivative="three_point", fermions=True)
    run = torchmmc.sample(action, seed=1)
    run.derive(sphere=lambda myers: 1.0 * (myers > 2))
    print(share := run.estimate("sphere"))
    assert abs(share["mean"] - 0.01) < 4 * share["error"] < 0.04


@pytest.mark.slow
def test_a_run_that_escapes_along_a_flat_direction_quotes_no_mean():
    run = torchmmc.sample(Bfss(2, 9, 4, 0.5, fermions=True), seed=1)
    assert warned(run, "escaped along a flat direction") and not run.summary["converged"]
    assert run.summary["steps"] < 1000 and math.isnan(run.estimate("susceptibility")["mean"])
    assert all(own["mean"] is None for own in run.summary["observables"].values())
    assert math.isnan(run.estimate("extent")["mean"])


@pytest.mark.slow
def test_the_manuals_operator_gives_two_energies_that_agree():
    page, names = (ROOT / "docs" / "fermions.md").read_text(), {}
    exec(re.findall(r"```python\n(.*?)```", page, re.S)[1], names)
    run = names["run"]
    other = run.summary["observables"]["primitive_energy"]
    assert pull(run, "energy", other["mean"], other["error"]) < 4 and run.summary["converged"]
