"""Default runs of actions with false vacua, against weights computed without this package."""

import numpy as np
import pytest

import torchmmc
from tests import formulas
from tests.helpers import Formula, pull
from torchmmc import Dirac10, FuzzySphere, Myers, find_vacua

pytestmark = pytest.mark.slow

# N = 12, b = −1000: log Z with k = 0 … 6 negative eigenvalues, mirror images included. They are at
# one loop, with the full Hessian and the broken rotations integrated, and good to about 1.
SPHERE = {
    4000: [0, -17.7, -36.1, -51.0, -61.8, -68.3, -71.2],
    5500: [0, -0.2, -4.3, -8.3, -11.4, -13.3, -14.7],
    6000: [0, 3.7, 2.7, 1.2, -0.2, -1.1, -2.1],
    7000: [0, 9.8, 13.8, 16.0, 17.3, 18.0, 17.5],
}


def show(run):
    print(run.summary["search"], run.summary["seconds"], run.summary["warnings"])
    print({name: run.summary["observables"][name] for name in ("abs_m1", "m2")})
    print([(v["filling"], v["log_weight"], v["log_weight_error"]) for v in run.summary["vacua"]])


@pytest.mark.parametrize(("init", "seed"), [("identity", 1), ("two_cut", 2)])
@pytest.mark.parametrize("c", SPHERE)
def test_the_fuzzy_sphere(c, init, seed):
    run = torchmmc.sample(FuzzySphere(12, -1000, c), init=init, seed=seed)
    show(run)
    expected = np.array(SPHERE[c])
    # A filling may also come with other eigenvectors, in a much lighter vacuum.
    vacua = {min(v["filling"]) % 12: v for v in reversed(run.summary["vacua"])}
    top = int(expected.argmax())
    assert set(np.flatnonzero(expected > expected[top] - 6)) <= set(vacua)
    for k, vacuum in vacua.items():
        error = np.hypot(vacuum["log_weight_error"], vacua[top]["log_weight_error"])
        difference = vacuum["log_weight"] - vacua[top]["log_weight"] - expected[k] + expected[top]
        print(f"k = {k}: off by {difference:.2f} ± {error:.2f}")
        assert abs(difference) < 4 * error + 1

    means = np.array([v["abs_m1"] for v in vacua.values()])
    shares = np.exp(expected[list(vacua)] - expected[top])
    shares /= shares.sum()
    doubt = np.linalg.norm(shares * (means - shares @ means)) / 4  # from 1 in each weight
    print(f"implied {shares @ means:.4f}")
    assert pull(run, "abs_m1", shares @ means, doubt) < 4


def test_two_coupled_double_wells():
    def formula(phi):
        wells = formulas.polynomial(phi, 8, [0, -3, 0, 0.25]).sum(1)
        return wells - 8 * formulas.tr(phi[:, 0] @ phi[:, 1])

    observables = {"order": lambda phi: (formulas.tr(phi).sum(1) / 16) ** 2}
    run = torchmmc.sample(Formula(8, formula, matrices=2), observables=observables, seed=1)
    show(run)
    print(run.summary["observables"]["order"])
    assert pull(run, "m2", 6.968224) < 4
    assert pull(run, "order", 0.000647) < 4


def test_a_rare_filling():
    run = torchmmc.sample(torchmmc.Polynomial(10, [0.2761, -400, 0, 0.25]), seed=1)
    print(run.summary["observables"]["m1"])
    assert pull(run, "m1", -28.283854) < 4


@pytest.mark.parametrize(("g", "wrong_start"), [(-3.3, "two_cut"), (-3.1, "identity")])
def test_dirac10_as_a_plain_action_agrees_with_eigen(g, wrong_start):
    def formula(phi):
        square = phi @ phi
        t1, t2 = formulas.tr(phi), formulas.tr(square)
        t3, t4 = ((square * other.conj()).real.sum((1, 2)) for other in (phi, square))
        traces = 96 * (t4 + g * t2) + 2 * g * t1**2 + 8 * t1 * t3 + 6 * t2**2
        return traces + 1e-3 * phi[:, 0, 0].real ** 2

    run = torchmmc.sample(Formula(48, formula), init=wrong_start, seed=1)
    show(run)
    exact = torchmmc.sample(Dirac10(48, g), "eigen", chains=32, seed=1).summary["observables"]
    for name in ("free_energy", "abs_m1", "m2"):
        print(name, exact[name])
        assert pull(run, name, exact[name]["mean"], exact[name]["error"]) < 4


@pytest.mark.parametrize("start", ["identity", "sphere"])
@pytest.mark.parametrize(("alpha", "sphere"), [(2.45, True), (2.1, False)])
def test_the_myers_model_ends_in_its_true_phase(alpha, sphere, start):
    action = Myers(16, alpha)
    run = torchmmc.sample(action, init=action.starts().get(start, start), seed=1)
    show(run)
    # ⟨S⟩/N² is near 3/4 in the matrix phase, and 3/4 − alpha⁴φ³/24 with φ > 3/4 on the sphere.
    chains = run.samples["action"].mean(1)
    assert (chains < 0.75 - alpha**4 * 0.75**3 / 24).all() if sphere else (chains > 0.5).all()


def test_myers_weights_differ_by_the_integral_of_the_derivative():
    """d log Z / d alpha = −⟨∂S/∂alpha⟩ in each phase, by Gauss–Legendre between two couplings."""
    low, high = 2.25, 2.45

    def lead(alpha):
        vacua = find_vacua(Myers(16, alpha), seed=1, search_steps=500)
        sphere = next(v for v in vacua if "sphere" in v["starts"])
        matrix = min(vacua, key=lambda v: np.square(v["eigenvalues"]).sum())
        error = np.hypot(sphere["log_weight_error"], matrix["log_weight_error"])
        return sphere["log_weight"] - matrix["log_weight"], error

    def slope(alpha, sphere):
        action, stronger = Myers(16, alpha), Myers(16, alpha + 1)
        run = torchmmc.sample(
            action,
            "hmc",
            init=action.starts()["sphere"] if sphere else "random",
            observables={"slope": lambda phi: action(phi) - stronger(phi)},
            steps=200,
            warmup=150,
            seed=1,
        )
        return [run.summary["observables"]["slope"][key] for key in ("mean", "error")]

    nodes = (low + high) / 2 + (high - low) / 2 * np.array([-1, 1]) / 3**0.5
    slopes = np.array([[slope(alpha, sphere) for sphere in (True, False)] for alpha in nodes])
    integral = (high - low) / 2 * (slopes[:, 0, 0] - slopes[:, 1, 0]).sum()
    (before, error), (after, other_error) = lead(low), lead(high)
    error = np.linalg.norm([error, other_error, (high - low) / 2 * np.linalg.norm(slopes[..., 1])])
    print(f"{before:.1f} to {after:.1f}; integral {integral:.1f} ± {error:.1f}")
    assert abs(after - before - integral) < 4 * error
