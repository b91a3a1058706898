import math

import numpy as np
import pytest

import torchmmc
from tests.thermal_circle import Potential, tr, two_masses
from torchmmc import Bfss
from torchmmc.analysis.draws import VACUUM, MemoryDraws
from torchmmc.analysis.mixture import Mixture
from torchmmc.analysis.occupancy import Occupancy
from torchmmc.diagram.readings import from_run
from torchmmc.vacua.vacua import Vacua


@pytest.mark.parametrize(("temperature", "name"), [(0.3, "confined"), (3, "deconfined")])
def test_a_point_is_read_by_its_polyakov_loop(temperature, name):
    job = {"seed": 1, "warmup": 10, "steps": 50, "search": False}
    run = torchmmc.sample(Bfss(4, 3, 4, temperature, mass=1, coupling=0), **job)
    reading = from_run(run, {"even": True, "lattice": {"gauged": True}})
    assert [phase.name for phase in reading.phases] == [name]
    assert reading.order[0] == pytest.approx(run.samples["polyakov"].mean())
    assert list(reading.responses) == ["susceptibility"]


@pytest.mark.slow
def test_the_free_transition_approaches_the_mass_over_log_d():
    def free(N, temperature):
        return Potential(N, lambda x: N * tr(x @ x).sum(-1), matrices=3, temperature=temperature)

    found = torchmmc.phase_diagram(free, N=[4, 8, 16], temperature=(0.9, 1.9), seed=1)
    print(found["boundaries"], found["large_n"])
    places, errors = np.array([(r["temperature"], r["error"]) for r in found["boundaries"]]).T
    misses = np.abs(places - 2**0.5 / math.log(3))
    assert len(misses) == 3 and misses[1:].max() < misses[0]
    assert misses[2] < misses[1] + 3 * np.hypot(*errors[1:])
    (limit,) = found["large_n"]
    assert abs(limit["temperature"] - 2**0.5 / math.log(3)) < 4 * limit["error"] < 0.25


@pytest.mark.slow
def test_bfss_deconfines_near_the_published_temperature_in_a_crossover():
    found = torchmmc.phase_diagram(
        lambda temperature: Bfss(8, temperature=temperature), temperature=(0.5, 1.5), seed=1
    )
    (row,) = found["boundaries"]
    print(row)
    assert (row["phase_below"], row["phase_above"]) == ("confined", "deconfined")
    assert row["order"] == "undecided" and 0.85 < row["temperature"] < 0.95
    loops = [point["order_parameter"] for point in found["points"]]
    assert loops == sorted(loops) and loops[0] < 0.15 and loops[-1] > 0.85


@pytest.mark.slow
def test_phases_that_coexist_deconfine_in_a_transition_of_first_order():
    """At the lead 0, an exact sum over the angles gives both phases the same weight."""
    found = torchmmc.phase_diagram(
        lambda lead: two_masses(3, 9, 3, (1.2, 3.5), lead)[0], lead=(-12, 15), seed=1
    )
    (row,) = found["boundaries"]
    print(row)
    assert row["phase_below"].startswith("confined") and row["phase_above"].startswith("deconfined")
    assert row["order"] == "first" and abs(row["lead"]) < 4 * row["error"] < 4


def test_a_vacuum_without_a_weight_is_read_by_the_draws_that_it_holds():
    job = {"seed": 1, "warmup": 10, "steps": 50, "search": False}
    run = torchmmc.sample(Bfss(4, 3, 4, mass=1, coupling=0), **job)
    labels = np.tile(np.arange(50) % 10 > 0, (8, 1)).astype(np.int32)
    (draws := MemoryDraws()).append({"action": run.samples["action"], VACUUM: labels})
    weights, places = np.array([0, np.nan]), np.arange(2.0)
    vacua = Vacua.at_minima(places[:, None], places, weights, np.arange(2), False, [[4]] * 2)
    run._contents.mixture = Mixture(Occupancy(draws, vacua, False))
    heavy, light = from_run(run, {"even": True, "lattice": {"gauged": True}}).phases
    assert light.log_weight == pytest.approx(-math.log(9))
    assert heavy.order == pytest.approx(run.samples["polyakov"][labels == 1].mean())
