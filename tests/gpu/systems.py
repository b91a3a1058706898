"""For each kind of chain, three chains and a plan of four steps with all that the kind can have."""

from dataclasses import replace

import numpy as np
import torch

import torchmmc
from tests.compiler.test_functions import FUNCTIONS
from tests.formulas import t
from tests.helpers import Formula, begun, wishart
from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.masses import DirectionMass, Mass
from torchmmc.backends.system import Plan, Spring
from torchmmc.chains.chains import Chains
from torchmmc.hermitian import pack
from torchmmc.moves.angles import AngleTuning, free_pairs
from torchmmc.moves.mirror import ImageMoves
from torchmmc.randomness import uniform
from torchmmc.settings import SamplerSettings
from torchmmc.targets import make_target


def _chains(action, device, generator):
    target = make_target(action, device)
    return Chains(target, pack(target.space.random(generator, 3)) / 2)


def _plan(chains, mass, size, tables=(), **changes):
    system = replace(chains.system(mass, INTEGRATORS["omelyan"]), **changes)
    if len(group := chains.target.traits.symmetries) > 1 and not chains.target.reduced:
        tables = [*tables, ImageMoves(group.elements, 2, group)]
    sizes = torch.full_like(chains.state.energy, size)
    return chains, Plan(system, sizes, np.array([2, 1, 3, 2]), tables=tables)


def matrices(device, generator):
    return _plan(
        _chains(torchmmc.Commutator(3, 3, 1, 1, 1), device, generator), Mass(), 0.05, mirror=1
    )


def functions(device, generator):
    action = Formula(3, lambda x: t(x, 2) + sum(each(x) for each in FUNCTIONS.values()) / 10)
    return _plan(_chains(action, device, generator), Mass(), 0.02)


def with_a_mass_and_a_spring(device, generator):
    chains = _chains(torchmmc.FuzzySphere(5, -1, 0.5), device, generator)
    masses, x = chains.target.masses, chains.points()
    direction = torch.nn.functional.normalize(x[:1].flatten(1))
    mass = DirectionMass(masses.mass(masses.knots(x)), direction, x.new_tensor([0.3]))
    return _plan(
        chains, mass, 0.1, spring=Spring(x.new_tensor([0.1, 1, 3]), x.flip(0)), temperature=2
    )


def _eigenvalues(action, device, generator):
    start = torch.eye(action.N, dtype=torch.complex128, device=device).expand(3, -1, -1)
    sampler = begun(
        make_target(action, device), start, SamplerSettings("eigen"), generator, warmup=1
    )
    mass = sampler.setup.placement.mass.at(sampler.chains.state.coordinates)
    return _plan(sampler.chains, mass, 0.1, sampler._tables(), mirror=-sampler.target.traits.even)


def _in_time(sites, derivative, device, generator, **changes):
    chains = _chains(torchmmc.Bfss(3, 2, sites, mass=1, derivative=derivative), device, generator)
    masses = 0.5 + uniform(generator, (3, 2, 2))
    chains.state = chains.space.changed(chains.state, masses=masses, **changes)
    moves = AngleTuning.first(3, 3).moves(3, free_pairs(chains), np.arange(3), tests=2)
    return _plan(chains, Mass(), 0.2, [moves])


def on_a_path(device, generator):
    path = torch.tensor([0.3, 0.6, 0.9], dtype=torch.float64, device=device)
    return _in_time(4, "forward", device, generator, path=path, spring=0.7)


KINDS = {
    "matrices": matrices,
    "functions": functions,
    "mass and spring": with_a_mass_and_a_spring,
    "jumps": lambda *given: _eigenvalues(torchmmc.Multitrace(5, -2.6, 1.7), *given),
    "walls": lambda *given: _eigenvalues(wishart(4, 2), *given),
    "circle": lambda *given: _in_time(11, "three_point", *given),
    "path": on_a_path,
}
