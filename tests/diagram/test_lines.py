"""The placing of points, on made-up readings whose boundaries are known."""

from dataclasses import replace

import numpy as np
import pytest

from torchmmc.diagram.chart import Chart
from torchmmc.diagram.crossings import Crossing, merged
from torchmmc.diagram.lines import Line
from torchmmc.diagram.readings import Phase, Reading

SPREAD = np.linspace(-1, 1, 10)


def phase(spectrum, log_weight=0.0, cuts=1, broken=False):
    return Phase(spectrum, cuts, broken, log_weight, 0.2, 0.0, (np.ones(1), np.arange(2.0)))


def surveyed(reading, sampled=True):
    chart = Chart(1, sampled)
    chart.survey(lambda wanted: [reading(x) for (x,) in wanted])
    assert len(chart.readings) < 45
    return [crossing for _, crossing in chart.crossings], chart


def competing(x):
    """Two phases that look alike but for their width, which coexist from 0.3 to 0.6."""
    lead = 100 * (0.42 - x) * (1 + x)
    both = [phase(SPREAD, min(lead, 0))] * (x < 0.6) + [phase(3 * SPREAD, min(-lead, 0))] * (
        x > 0.3
    )
    return Reading(sorted(both, key=lambda p: -p.log_weight), True)


def test_a_first_order_boundary_and_its_limits():
    (start, boundary, end), chart = surveyed(competing)
    assert (start.order, boundary.criterion, end.order) == ("limit", "equal weights", "limit")
    for crossing, place in ((start, 0.3), (boundary, 0.42), (end, 0.6)):
        assert abs(crossing.place - place) <= crossing.error < 0.03
    assert chart.name(boundary.above, (0.5,)) == "one cut, symmetric, wide"


def test_a_phase_that_splits_in_two_before_it_ends_still_has_its_limit():
    own = phase(SPREAD)
    split, end = (
        Crossing(0.5, 0.01, "limit", "metastability", *s) for s in ((None, own), (own, None))
    )
    assert merged([split, end], True, 0.1) == []
    assert [c.below for c in merged([split, end, end], True, 0.1)] == [own]


def rivals(lead, lasting):
    """Sampled phases, each of which exists until it is lighter by `lasting`."""
    split = np.sort(0.1 * SPREAD + np.sign(SPREAD))
    both = [phase(SPREAD / 10 + 1, min(lead, 0), broken=True), phase(split, min(-lead, 0), 2)]
    both = sorted((p for p in both if p.log_weight > -lasting), key=lambda p: -p.log_weight)
    return Reading(both, True, responses={"susceptibility": (1, 1), "specific heat": (1, 1)})


@pytest.mark.parametrize(("lasting", "order"), [(3, "continuous"), (7, "first")])
def test_a_first_order_boundary_needs_both_phases_to_outlast_it(lasting, order):
    crossings, _ = surveyed(lambda x: rivals(20 * (0.42 - x), lasting))
    (boundary,) = [c for c in crossings if c.order != "limit"]
    assert boundary.order == order and abs(boundary.place - 0.42) < boundary.error


@pytest.mark.parametrize(
    ("response", "top", "further"),
    [
        ("susceptibility", 0.3, []),
        ("specific heat", 0.5, []),
        ("specific heat", 0.3, ["peak of the specific heat"]),
    ],
)
def test_which_peak_beside_a_crossover_is_a_second_boundary(response, top, further):
    """Both phases exist from 0.47 on."""

    def reading(x):
        found = rivals(20 * (0.62 - x), 3)
        found.responses[response] = 1 + 3 * np.exp(-(((x - top) / 0.1) ** 2)), 0.05
        return found

    found = [c.criterion for c in surveyed(reading)[0] if c.order != "limit"]
    assert found == [*further, "crossover"]


def test_crossings_within_their_errors_are_one():
    def reading(x):
        return rivals(8 * (0.5 - x) + 0.3 * np.sin(150 * x), 9)

    line = Line({x: reading(x) for x in np.linspace(0, 1, 97).tolist()}, 1 / 96)
    (boundary,) = line.crossings
    assert boundary.order == "first" and abs(boundary.place - 0.5) < boundary.error < 0.06


def test_the_error_of_a_crossover_ends_where_its_phases_do():
    def reading(x):
        return rivals(0.1 * (0.3 - x) if 0.2 < x < 0.4 else 20 * (0.3 - x), 1)

    line = Line({x: reading(x) for x in np.linspace(0, 1, 33).tolist()}, 1 / 32)
    (boundary,) = [c for c in line.crossings if c.order != "limit"]
    assert boundary.place == pytest.approx(0.3) and 0.1 < boundary.error < 0.13


def test_a_peak_between_the_points_of_the_grid_is_found_from_its_noisy_shoulder():
    def reading(x):
        height = 1 + 0.8 * np.exp(-(((x - 0.58) / 0.09) ** 2))
        responses = {"susceptibility": (1, 1), "specific heat": (height, 0.1)}
        return Reading([phase(SPREAD)], True, responses=responses)

    (crossing,), _ = surveyed(reading)
    assert abs(crossing.place - 0.58) < crossing.error < 0.05


def test_a_jump_with_no_second_phase_in_sight_is_not_called_first_order():
    (jump,), _ = surveyed(lambda x: Reading([phase(SPREAD * (1 + 2 * (x > 0.4)))]))
    assert jump.order == "undecided" and abs(jump.place - 0.4) <= jump.error < 1e-3


def test_failed_points_cost_the_others_nothing():
    crossings, _ = surveyed(lambda x: Reading(fault="failed") if x == 0.5 else competing(x))
    assert [c.place for c in crossings if c.order == "first"] == pytest.approx([0.42], abs=0.01)


def test_a_change_of_filling_is_no_boundary():
    def reading(x):
        return Reading([phase(np.sort(0.1 * SPREAD + (np.arange(10) > 4 * x) * 2 - 1), cuts=2)])

    assert surveyed(reading)[0] == []


@pytest.mark.parametrize("response", ["susceptibility", "specific heat"])
def test_a_peak_places_a_continuous_boundary(response):
    def reading(x):
        responses = {"susceptibility": (1 + x, 0.01), "specific heat": (1, 0.01)}
        responses[response] = 1 + 3 * np.exp(-(((x - 0.61) / 0.15) ** 2)), 0.05
        return Reading([phase(SPREAD + x / 5, broken=x > 0.7)], True, responses=responses)

    (crossing,), _ = surveyed(reading)
    assert crossing.criterion == f"peak of the {response}"
    assert abs(crossing.place - 0.61) < crossing.error < 0.03


def test_a_quick_but_continuous_change_is_no_boundary():
    assert surveyed(lambda x: Reading([phase(SPREAD * np.exp(np.tanh(60 * (x - 0.4))))]))[0] == []


def test_a_filling_that_is_nearer_to_another_phase_stays_in_its_own():
    def reading(x):
        filled = np.sort(0.1 * SPREAD + (np.arange(10) > (0 if x < 0.4 else 4)) * 2 - 1)
        return Reading([phase(filled, cuts=2), phase(0.1 * SPREAD + 1, -5, broken=True)], True)

    assert surveyed(reading)[0] == []


def splitting(x):
    return Reading([phase(SPREAD, cuts=1 + (x > 0.4321))], True)


@pytest.mark.parametrize("reading", [splitting, competing])
def test_more_workers_need_fewer_rounds_for_the_same_boundary(reading):
    rounds = {}
    for workers in (1, 3, 15, 256):
        chart, sizes = Chart(1, True, workers), []
        chart.survey(lambda wanted, s=sizes: s.append(len(wanted)) or [reading(*p) for p in wanted])
        (boundary,) = [c for _, c in chart.crossings if c.order != "limit"]
        place = 0.4321 if reading is splitting else 0.42
        assert abs(boundary.place - place) <= boundary.error < 0.006
        rounds[workers] = sum(map(bool, sizes)) - 1  # after the grid
        assert reading is competing or max(sizes[2:]) == min(workers, 15)
    assert rounds[1] >= rounds[3] >= rounds[15] == rounds[256] and rounds[1] > 2 * rounds[15]
    if reading is splitting:  # an interval of 16 times the tolerance
        assert list(rounds.values()) == [4, 2, 1, 1]


def gauged(size, loop, log_weight=0.0, cuts=1):
    """Of several matrices, a third of which have this size."""
    spectrum = np.sort(np.concatenate([size * SPREAD, 0.5 * SPREAD, 0.5 * SPREAD]))
    own = phase(spectrum, log_weight, cuts, None)
    return replace(own, order=loop, deconfined=loop > 0.5, several=True)


def test_a_light_sphere_is_not_taken_for_the_heavy_phase_whose_name_it_has():
    def reading(x):
        sphere = gauged(4, 0.9 - 0.8 * x, -50, cuts=1 + 2 * (0.1 < x < 0.3))
        return Reading([gauged(0.5, 0.2 + 0.7 * x), sphere], responses={"susceptibility": (1, 1)})

    (boundary,), _ = surveyed(reading)
    assert (boundary.order, boundary.criterion) == ("undecided", "order parameter")
    assert abs(boundary.place - 3 / 7) <= boundary.error


@pytest.mark.parametrize(("size", "loop"), [(0.5, 0.8), (8, 0.2)])
def test_phases_that_differ_only_in_their_loop_or_in_a_few_matrices_have_a_boundary(size, loop):
    def reading(x):
        lead = 30 * (0.42 - x)
        both = gauged(0.5 + x / 20, 0.2, min(lead, 0)), gauged(size + x / 20, loop, min(-lead, 0))
        return Reading(sorted(both, key=lambda p: -p.log_weight))

    (boundary,), _ = surveyed(reading)
    assert boundary.order == "first" and abs(boundary.place - 0.42) <= boundary.error


def test_a_plane_is_shaded_by_its_boundaries_even_where_a_name_changes_beside_them():
    def reading(x, y):
        peak = 1 + 3 * np.exp(-(((x - 0.55) / 0.15) ** 2)), 0.05
        return Reading([phase(SPREAD, broken=x > 0.7)], True, responses={"susceptibility": peak})

    chart = Chart(2, True)
    chart.survey(lambda wanted: [reading(*place) for place in wanted])
    (boundary,) = (c for key, c in chart.crossings if key == (0, (0.0, 0.25)))
    sides = [chart.amid((boundary.place, 0.25), (x, 0.25)) for x in (0.5, 0.75)]
    assert [chart.readings[place].phases[0].broken for place in sides] == [False, True]


def test_a_jump_may_be_anywhere_among_the_points_that_lack_a_weight():
    def reading(x):
        return Reading([phase(SPREAD * (1 + 2 * (x > 0.4)))], unweighed=0.4 < x < 0.6)

    (jump,), _ = surveyed(reading)
    assert jump.order == "undecided" and 0.6 < jump.place + jump.error < 0.7
