"""The one harness for every move: start from exact draws, move them, and see if they stay exact.

The draws are independent and come from rejection sampling of the written-out formulas, so the
chains are independent too and a standard error needs no autocorrelation analysis.
"""

import contextlib
import functools
import math
from dataclasses import dataclass

import torch

import torchmmc
from tests import formulas, thermal_circle
from tests.fermions import Characteristic, InTime, log_fermion_weight, majorana, quark
from tests.helpers import CPU, Formula, begun, half_gaussian, wishart
from torchmmc.backends.masses import Mass
from torchmmc.hermitian import pack
from torchmmc.settings import SamplerSettings
from torchmmc.targets import make_target
from torchmmc.targets.validation import use_single_force
from torchmmc.vacua.weights.tie import Tie

LIMIT = 4.0  # standard errors


@dataclass(frozen=True)
class Case:
    """S = Σ invariant(each matrix) + rest(Φ), with rest ≥ 0 and the eigenvalues inside ±box.

    For a `Mechanics`, V = N tr X²/2 + rest(X).
    """

    action: torchmmc.Action
    invariant: object
    box: float
    rest: object = None
    chains: int = 6000


def _tilted(phi):
    return formulas.polynomial(phi, 3, [0.1, -1.5, 0, 0.5])


def _quartic(phi):
    return formulas.polynomial(phi, phi.shape[-1], [0, 0.5, 0, 0.25])


def _with_a_sign(phi):
    return formulas.t(phi, 2) - torch.linalg.det(0.6 * torch.eye(2) - phi).abs().log()


def _in_time(n, rest, kind=thermal_circle.Potential, **options):
    def potential(x):
        return n / 2 * thermal_circle.tr(x @ x).sum(-1) + rest(x)

    return Case(kind(n, potential, **options), None, 0, rest, 3000)


def _unlike_pair(x):
    """It is neither even, nor the same for both matrices."""
    one, other = x.unbind(-3)
    product = one @ other + one / 2
    return 0.4 * thermal_circle.tr(product @ product.mH) + 0.1 * thermal_circle.tr(one @ one) ** 2


CASES = {
    "gauged": _in_time(
        3, lambda x: 0.15 * thermal_circle.tr(x @ x @ x @ x).sum(-1), matrices=2, sites=3
    ),
    "three_point": _in_time(
        2, _unlike_pair, matrices=2, sites=9, derivative="three_point", traceless=(False, True)
    ),
    "holonomy": _in_time(
        2,
        lambda x: 0.15 * thermal_circle.tr(x @ x @ x @ x).sum(-1),
        thermal_circle.WithTerm,
        term=lambda a, _: (1 - (a - 1).cos()).sum(-1) + (2 * a).sin().sum(-1) ** 2 / 2,
        sites=3,
    ),
    "majorana": _in_time(
        2,
        lambda x: 0.15 * thermal_circle.tr(x @ x @ x @ x).sum(-1),
        InTime,
        operator=majorana,
        fermions=torchmmc.Fermions((2, 2, 2), pfaffian=True, traceless=True),
        matrices=2,
        sites=3,
    ),
    # Its power takes two fields, and its sites two groups of lanes.
    "quarks": _in_time(
        2,
        lambda x: 0.3 * thermal_circle.tr(x @ x @ x @ x).sum(-1),
        InTime,
        operator=quark,
        fermions=torchmmc.Fermions((2, 2), power=1.2),
        sites=9,
        temperature=1.5,
        derivative="three_point",
        traceless=False,
    ),
    "ungauged": _in_time(2, _unlike_pair, matrices=2, sites=4, temperature=0.7, gauged=False),
    "dirac10": Case(
        torchmmc.Dirac10(4, -1), lambda x: formulas.dirac10(x, 4, -1), 1.3, None, 12000
    ),
    # Two vacua of comparable weight, each with a mirror image.
    "multitrace": Case(
        torchmmc.Multitrace(3, -2.6, 1.7), lambda x: formulas.multitrace(x, 3, -2.6, 1.7), 2.2
    ),
    "tilted": Case(torchmmc.Polynomial(3, [0.1, -1.5, 0, 0.5]), _tilted, 2.4),
    "user": Case(Formula(3, _tilted), _tilted, 2.4),
    "fuzzy_sphere": Case(
        torchmmc.FuzzySphere(3, -0.5, 0.5, 0.1),
        lambda x: formulas.fuzzy_sphere(x, 3, -0.5, 0.5, 0),
        2.1,
        lambda x: formulas.fuzzy_sphere(x, 3, 0, 0, 0.1),
    ),
    "wall": Case(half_gaussian(3), lambda x: half_gaussian(3)(x), 3.3, None, 3000),
    "wishart": Case(wishart(2, 1), lambda x: wishart(2, 1)(x).nan_to_num(math.inf), 12),
    "chain": Case(
        torchmmc.Chain(2, 2, 1.5, 1, 0.5),
        _quartic,
        2.5,
        lambda x: formulas.t(x[:, 0] - x[:, 1], 2) / 2,
    ),
    "susy": Case(torchmmc.SusyYangMills(2, 1), lambda x: formulas.t(x, 2), 0),
    "fermions": Case(Characteristic(2, 0.6), _with_a_sign, 3.6),
    "two_matrices": Case(
        torchmmc.Commutator(2, 2, 1, 1, 2),
        _quartic,
        2.5,
        lambda x: formulas.commutator_model(x, 2, 2, 0, 0, 2),
    ),
}


def _random(generator, *shape):
    return torch.rand(shape, generator=generator, dtype=torch.float64)


def _log_repulsion(eigenvalues):
    i, j = torch.triu_indices(eigenvalues.shape[-1], eigenvalues.shape[-1], 1)
    return 2 * (eigenvalues[..., i] - eigenvalues[..., j]).abs().log().sum(-1)


def _invariant_draws(case, generator):
    """Endless batches of matrices from exp(−invariant)."""
    n, ceiling = case.action.N, None
    while True:
        eigenvalues = case.box * (2 * _random(generator, 200_000, n) - 1)
        log_weight = _log_repulsion(eigenvalues) - case.invariant(
            torch.diag_embed(eigenvalues) + 0j
        )
        ceiling = log_weight.max() + 0.2 if ceiling is None else ceiling
        assert log_weight.max() < ceiling
        eigenvalues = eigenvalues[_random(generator, len(eigenvalues)).log() < log_weight - ceiling]
        noise = torch.randn(len(eigenvalues), n, n, generator=generator, dtype=torch.complex128)
        vectors = torch.linalg.qr(noise).Q
        yield (vectors * eigenvalues[:, None]) @ vectors.mH


def _susy_draws(case, generator):
    """At N = 2, X = x·σ/2. Its singular values come by rejection, and its axes at random."""
    s = 4 * _random(generator, 4_000_000, 3)
    log_weight = susy_log_weight(*s.unbind(1), mass=1)
    s = s[_random(generator, len(s)).log() < log_weight - log_weight.max() - 0.05][: case.chains]
    frames = [torch.randn(len(s), k, 3, generator=generator).double() for k in (4, 3)]
    left, right = (u @ v for u, _, v in (torch.linalg.svd(f, full_matrices=False) for f in frames))
    phi = torch.einsum("cma,aij->cmij", (left * s[:, None]) @ right + 0j, formulas.PAULI / 2)
    traces = torch.randn(len(s), 4, 1, 1, generator=generator).double()
    return phi + traces / 2 * torch.eye(2)


def susy_log_weight(a, b, c, mass):
    """Of the singular values of x: their Jacobian, 4 det xᵀx, and exp(−S_b)."""
    a, b, c = a**2, b**2, c**2
    jacobian = ((a - b) * (b - c) * (a - c)).abs().log() + (a * b * c).log() / 2
    return jacobian + (a * b * c).log() - (mass * (a + b + c) + a * b + b * c + a * c) / 2


def _draws_with_fermions(case, generator):
    """Exact draws of the bosons, kept by their dense determinant.

    The ceiling cuts the weight of one in ten thousand, which no mean shows.
    """
    stacks = thermal_circle.exact_stacks(case.action, case.rest, 15 * case.chains)
    logs = torch.cat([log_fermion_weight(case.action, part) for part in stacks.split(2000)])
    return stacks[_random(generator, len(logs)).log() < logs - logs.quantile(0.9999)][: case.chains]


@functools.cache
def exact_draws(name):
    if name == "susy":
        return _susy_draws(CASES[name], torch.Generator().manual_seed(0))
    if isinstance(CASES[name].action, InTime):
        return _draws_with_fermions(CASES[name], torch.Generator().manual_seed(0))
    if isinstance(CASES[name].action, torchmmc.Mechanics):
        return thermal_circle.exact_stacks(CASES[name].action, CASES[name].rest, CASES[name].chains)
    case, generator, kept = CASES[name], torch.Generator().manual_seed(0), []
    for phi in _invariant_draws(case, generator):
        if count := case.action.matrices:
            phi = phi[: len(phi) // count * count].unflatten(0, (-1, count))
        if case.rest:
            phi = phi[_random(generator, len(phi)).log() < -case.rest(phi)]
        kept.append((phi + phi.mH) / 2)
        if sum(map(len, kept)) >= case.chains:
            return torch.cat(kept)[: case.chains].contiguous()


def tether_of(packed):
    """One fixed spring for all these chains."""
    generator = torch.Generator().manual_seed(2)
    anchor, noise = torch.randn(2, 1, *packed.shape[1:], generator=generator, dtype=torch.float64)
    return Tie(Mass(), packed.new_full([len(packed)], 0.3), anchor, noise)


def _under_the_tether(phi):
    energy = tether_of(pack(phi)).energy(pack(phi))
    chances = _random(torch.Generator().manual_seed(3), len(phi))
    return phi[chances.log() < energy.min() - energy]


def _observables(case, phi):
    """(observables, chains), with some that see the eigenvectors and some that see the sign."""
    if isinstance(case.action, torchmmc.Mechanics):
        return thermal_circle.invariants(case.action, phi)
    eigenvalues = torch.linalg.eigvalsh(phi)
    moments = [(eigenvalues**k).mean(-1) for k in (1, 2, 4)]
    each = [*moments, moments[0].abs(), eigenvalues[..., -1], _log_repulsion(eigenvalues)]
    each += [phi[..., 0, 1].abs() ** 2, phi[..., 0, 0].real, phi[..., 0, 1].real]
    each += [case.invariant(phi)]
    values = [value.view(len(phi), -1).T for value in each]
    return torch.cat([*values, case.rest(phi)[None]] if case.rest else values)


def largest_pull(
    name,
    transition,
    sampler="hmc_c",
    moves=(),
    tethered=False,
    inside=None,
    place=None,
    count=None,
    **settings,
):
    """The largest shift, in standard errors, that `transition(sampler, generator)` gives a mean.

    `place()` is a context that gives the device, if that is not the CPU. `count` limits the chains.
    """
    case, before = CASES[name], exact_draws(name)[:count]
    before = _under_the_tether(before) if tethered else before
    before = before[inside(before)] if inside else before
    with torch.no_grad(), place() if place else contextlib.nullcontext(CPU) as device:
        generator, start = torch.Generator(device).manual_seed(1), before.to(device)
        target = make_target(case.action, device)
        use_single_force(target, start)
        chosen = begun(
            target, start.clone(), SamplerSettings(sampler, **settings), generator, moves
        )
        transition(chosen, generator)
        before, after = target.space.physical(start).cpu(), chosen.chains.matrices(generator).cpu()
    seen = torch.linalg.eigvalsh if chosen.recipe.reduced else (lambda phi: phi)
    moved = (seen(after) - seen(before)).flatten(1).abs().amax(1)
    assert (moved > 1e-8).double().mean() > 0.2, "a move that stays put proves nothing"
    shifts = _observables(case, after) - _observables(case, before)
    errors = shifts.std(1) / len(before) ** 0.5 + 1e-12
    return float((shifts.mean(1) / errors).abs().max())


def repeated(make_move, times=20):
    """The transition that attempts an eigenvalue move many times on each matrix."""

    def transition(sampler, generator):
        for index in range(sampler.target.space.count):
            sampler.chains.move_eigenvalues([make_move(sampler)] * times, index, generator)

    return transition


def whole_steps(sampler, generator):
    for number in range(6):
        sampler.step(number, generator)


def many_steps(sampler, generator):
    sampler.transitions.get("cadence", sampler).interval = 100
    plan = sampler.plan(range(7, 17))
    assert sampler.many_steps(plan, generator)[0].length == 10
