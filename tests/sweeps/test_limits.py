"""Limits at large N and in the continuum."""

import math

import numpy as np
import pytest
import torch

import torchmmc
from tests.sweeps.models import off, swept
from torchmmc import InputError, Polynomial
from torchmmc.analysis.extrapolation import extrapolate, extrapolate_by, extrapolate_freely
from torchmmc.sweeps.limits import parsed

LINE = [(1, 0)]


def planar_m2(g):
    r = (math.sqrt(1 + 12 * g) - 1) / (6 * g)
    return r * (4 - r) / 3


def quartic_sweep(folder, couplings=(1,), **settings):
    actions = [Polynomial(n, [0, 0.5, 0, g / 4]) for g in couplings for n in (2, 3, 4, 6, 10)]
    return swept(folder, actions, **settings)


def free_sweep(folder, **settings):
    keys = {"temperature": 0.5, "mass": 1, "coupling": 0, "gauged": False}
    actions = [torchmmc.Bfss(n, 2, sites, **keys) for n in (2, 3, 5) for sites in (3, 4, 6)]
    return swept(folder, actions, sampler="hmc", **settings)


FREE_EXTENT = 1 / math.tanh(1)


def test_the_limit_at_large_n_is_the_planar_one(tmp_path):
    sweep = quartic_sweep(tmp_path, (1, 4))
    for terms in (None, ["1/N^2"]):
        rows = sweep.extrapolate("m2", terms)
        assert [row["coefficients.3"] for row in rows] == [0.25, 1]
        for row, g in zip(rows, (1, 4), strict=True):
            assert abs(off(row, planar_m2(g))) < 4 and row["error"] < 0.003 and row["dof"] > 1
    with pytest.raises(InputError, match="too few runs"):
        sweep.extrapolate("m2", ["a^2"])
    with pytest.raises(InputError, match="Did you mean m2"):
        sweep.extrapolate("m22")
    table = sweep.table()
    assert len(table) == len(sweep.runs) == 10 and table[3]["folder"] == "3"
    assert table[3]["m2_error"] == sweep.runs[3].summary["observables"]["m2"]["error"]
    assert table[3]["binder"] == sweep.runs[3].estimate("binder")["mean"]


@pytest.mark.slow
def test_the_joint_limit_of_free_matrices(tmp_path):
    sweep = free_sweep(tmp_path, steps=2000)
    for terms in (None, ["1/N^2", "a^2", "a^2/N^2"]):
        (row,) = sweep.extrapolate("extent", terms)
        assert abs(off(row, FREE_EXTENT)) < 4 and row["error"] < 0.02
    for row in sweep.extrapolate("extent", ["a^2"]):
        assert abs(off(row, FREE_EXTENT * (1 - row["N"] ** -2))) < 4
    with pytest.raises(InputError, match="grows with the number of sites"):
        sweep.extrapolate("action")


@pytest.mark.slow
def test_with_two_cuts_even_and_odd_sizes_are_fitted_apart(tmp_path):
    actions = [Polynomial(n, [0, -4, 0, 1]) for n in (4, 5, 6, 7, 8, 9)]
    even, odd = swept(tmp_path, actions, search=True).extrapolate("m2")
    assert (even["sizes"], odd["sizes"]) == ("4 6 8", "5 7 9") and "oscillate" in odd["notes"]
    assert abs(off(even, 2)) < 4 and abs(off(odd, 2)) < 4


def test_couplings_that_scale_with_n_need_their_powers(tmp_path):
    sweep = swept(tmp_path, [Polynomial(n, [0, 0.5 * n**0.5]) for n in (2, 3, 5)], steps=100)
    with pytest.raises(InputError, match="give their powers"):
        sweep.extrapolate("action")
    (row,) = torchmmc.load_sweep(tmp_path, powers={"coefficients.1": 0.5}).extrapolate("action")
    assert abs(off(row, 0.5)) < 4
    with pytest.raises(InputError, match=r"powers\.g names no coupling"):
        torchmmc.load_sweep(tmp_path, powers={"g": 1})


def pulls(fit, x, curve, count=300):
    random, errors = np.random.default_rng(0), np.full(len(x), 0.01)
    fits = [fit(x, curve(*x.T) + errors * random.normal(size=len(x)), errors) for _ in range(count)]
    return math.sqrt(np.mean([((each.limit - 2) / each.error) ** 2 for each in fits]))


@pytest.mark.parametrize("curvature", [0, 0.05, 0.15, 3])
def test_the_error_covers_a_curvature_whether_or_not_the_data_show_it(curvature):
    def curve(x):
        return 2 - x + curvature * x**2

    x = np.linspace(0.1, 1, 6)[:, None]
    assert 0.85 < pulls(lambda *data: extrapolate(*data, LINE), x, curve) < 1.15
    assert 0.7 < pulls(lambda *data: extrapolate_by(*data, LINE), x, curve) < 1.45 or curvature > 1


def test_a_joint_fit_that_lacks_the_mixed_term_has_it_in_its_error():
    def curve(u, v):
        return 2 + u - v + u * v

    x = np.array([(u, v) for u in (0.1, 0.4, 1) for v in (0.2, 0.5, 1)])
    given = [(1, 0, 0), (0, 1, 0)]
    assert 0.85 < pulls(lambda *data: extrapolate(*data, [*given, (1, 1, 0)]), x, curve) < 1.15
    assert pulls(lambda *data: extrapolate_by(*data, given), x, curve, 20) < 1.15


def test_points_that_no_form_describes_are_left_out():
    x = np.linspace(0.1, 1, 6)
    fit = extrapolate(x[:, None], 2 - x + (x > 0.9), np.full(6, 0.01), LINE)
    assert fit.used.tolist() == [True] * 5 + [False] and fit.limit == pytest.approx(2)


def test_a_fit_says_when_it_is_not_tested_or_does_not_fit():
    two = extrapolate(np.array([[1.0], [2]]), np.array([3.0, 5]), np.full(2, 1e-6), LINE)
    assert (two.limit, two.error) == pytest.approx((1, 1)) and not two.sound
    x, zigzag = np.arange(1.0, 5)[:, None], np.array([0.0, 1, 0, 1])
    assert not (fit := extrapolate(x, zigzag, np.full(4, 0.01), LINE)).sound and fit.error > 1


def test_a_free_power_is_found_and_a_place_that_runs_away_has_no_limit():
    x = 1 / np.array([[2.0], [4], [8], [16]])
    fit, spread = extrapolate_freely(x, 2 + x[:, 0] ** 0.7, np.full(4, 1e-3))
    assert abs(fit.limit - 2) < fit.error < 0.02 and abs(fit.terms[0][0] - 0.7) < spread < 0.05
    assert extrapolate_freely(x, np.log(x[:, 0]), np.full(4, 1e-3))[0].error == math.inf


def test_terms_are_read_as_people_write_them():
    for text in ("a^2/N^2", "a**2 / N**2", "a²/N²", "N^-2*a^2", "1/N/N*a^(4/2)"):
        assert parsed(["1", text]) == [{"1/N": 2, "a": 2}]
    for text in ("N", "1/a", "1/n^2", "a^2+1", "log(N)", ""):
        with pytest.raises(InputError, match="no term that vanishes"):
            parsed([text])


def test_a_spectrum_that_grows_with_n_keeps_no_sizes_apart(tmp_path):
    class Source(torchmmc.Action):
        def __init__(self, N, levels):
            super().__init__(N)
            self.levels = torch.tensor(levels, dtype=torch.float64)

        def forward(self, phi):
            return self.N * (self.levels * phi.abs().square()).sum((1, 2))

    actions = [Source(n, np.linspace(1, 2, n)) for n in (2, 3, 4)]
    (row,) = swept(tmp_path, actions, sampler="hmc", steps=100).extrapolate("action")
    assert abs(off(row, 0.5)) < 4 and "levels" not in row
