"""The term of an action's fermions, against matrices that are written out."""

import math
import re

import numpy as np
import pytest
import torch

import torchmmc
from tests import fermions, formulas
from tests.fermions import Characteristic, WithOperator
from tests.helpers import ROOT, Formula, target_of
from torchmmc import Fermions, InputError, PolarisedIkkt, SusyYangMills
from torchmmc.hermitian import pack, random_hermitian

MANUAL = ROOT / "docs" / "fermions.md"


def weight_at(action, phi):
    """The real part of S, and exp(iθ)."""
    target = target_of(action)
    unit = torch.exp(1j * target.phase(phi)) if target.has_a_phase else torch.ones(len(phi)) + 0j
    return target.energy(pack(phi)), unit.to(phi.dtype)


def traceless(generator, *shape):
    phi = random_hermitian(generator, (*shape, shape[-1]))
    return phi - phi.diagonal(0, -2, -1).mean(-1)[..., None, None] * torch.eye(shape[-1])


def written_out(phi, bosonic, mass=0.0):
    factor = np.linalg.slogdet if phi.shape[1] in (4, 6) else fermions.pfaffian_by_elimination
    units, logs = zip(*(factor(fermions.operator(x, mass).numpy()) for x in phi), strict=True)
    return bosonic - torch.tensor(logs), torch.tensor(units)


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("dimensions", [3, 4, 6, 10])
def test_yang_mills_has_the_weight_of_its_definition(dimensions, n, generator):
    phi = traceless(generator, 3, dimensions, n)
    action, unit = written_out(phi, formulas.susy_bosonic(phi, n, 0.7))
    own = fermions.own_yang_mills(n, dimensions, lambda x: formulas.susy_bosonic(x, n, 0.7))
    torch.testing.assert_close(weight_at(own, phi), (action, unit))
    unit = unit * {3: 1j, 4: -1}.get(dimensions, 1) ** (n**2 - 1)  # the models drop a constant
    model = SusyYangMills(n, 0.7, dimensions)
    torch.testing.assert_close(weight_at(model, phi), (action, unit))
    torch.testing.assert_close((action - model(phi)).exp() + 0j, unit)
    is_real = dimensions < 6 or n < (3 if dimensions == 6 else 4)
    assert bool(unit.imag.abs().max() < 1e-8) == is_real


@pytest.mark.parametrize("n", [2, 3, 4])
def test_polarised_ikkt_has_the_weight_of_its_definition_and_rests_on_spheres(n, generator):
    model, phi = PolarisedIkkt(n, 3.3), traceless(generator, 2, 10, n)
    expected = written_out(phi, fermions.polarised_bosonic(phi, 3.3), 3.3 / 4)
    torch.testing.assert_close(weight_at(model, phi), expected)
    spheres = torch.stack(list(model.starts().values())).requires_grad_()
    (force,) = torch.autograd.grad(fermions.polarised_bosonic(spheres, 3.3).sum(), spheres)
    assert (force + force.mH).abs().max() < 1e-12 < spheres.abs().max()
    torch.testing.assert_close(weight_at(model, spheres.detach())[1].real.min().item(), 1.0)


@pytest.mark.parametrize("dimensions", [6, 10])
def test_the_weight_is_positive_where_only_four_matrices_are_not_zero(dimensions, generator):
    phi = traceless(generator, 2, dimensions, 4)
    phi[:, 4:] = 0
    assert (weight_at(SusyYangMills(4, 1, dimensions), phi)[1] - 1).abs().max() < 1e-8


def test_a_subclass_that_writes_its_own_forward_has_the_fermions_once(generator):
    class Heavier(SusyYangMills):
        def forward(self, phi):
            return super().forward(phi) + formulas.t(phi, 2).sum(1)

    phi = traceless(generator, 2, 6, 3)
    expected = weight_at(SusyYangMills(3, 1 + 2 / 3, 6), phi)
    torch.testing.assert_close(weight_at(Heavier(3, 1, 6), phi), expected)


def test_a_changed_key_changes_the_fermions(generator):
    model, phi = SusyYangMills(2), traceless(generator, 2, 6, 3)
    model.N, model.matrices = 3, 6
    torch.testing.assert_close(weight_at(model, phi), weight_at(SusyYangMills(3, 1, 6), phi))


@pytest.mark.parametrize("power", [1, 2, -1, 0.5])
def test_a_power_of_a_determinant(power, generator):
    phi = random_hermitian(generator, (4, 3, 3))
    factor = torch.linalg.det((3 + 0.5j) * torch.eye(3) - phi) ** power
    action, unit = weight_at(Characteristic(3, 3 + 0.5j, power=power), phi)
    torch.testing.assert_close(unit * (1.5 * formulas.t(phi, 2) - action).exp(), factor)


def test_a_pfaffian_may_be_antisymmetric_in_its_entries(generator):
    action = WithOperator(
        4, lambda phi, psi: ((phi - phi.mT) @ psi[..., None])[..., 0], Fermions(4, 1, True)
    )
    phi = random_hermitian(generator, (5, 4, 4))
    a = phi - phi.mT
    expected = a[:, 0, 1] * a[:, 2, 3] - a[:, 0, 2] * a[:, 1, 3] + a[:, 0, 3] * a[:, 1, 2]
    energy, unit = weight_at(action, phi)
    torch.testing.assert_close(unit * (2 * formulas.t(phi, 2) - energy).exp(), expected)


def test_a_users_operator_is_compiled_with_its_matrix(generator):
    target = target_of(fermions.own_yang_mills(3, 3, None))
    phi = traceless(generator, 5, 3, 3)
    by_torch = target.phase(phi)
    assert target.status is True and target.fermions.local.is_compiled
    torch.testing.assert_close(target.phase(phi).cos(), by_torch.cos())
    target.fermions.local.matrix = lambda x: torch.ones(len(x), 16, 16, dtype=torch.complex128)
    torch.testing.assert_close(target.phase(phi).cos(), by_torch.cos())


def with_mass(phi, psi):
    return phi @ psi + 2 * psi


@pytest.mark.parametrize(
    ("operator", "options", "words"),
    [
        (lambda phi, psi: phi @ psi.conj() + 2 * psi, {}, "not linear"),
        (lambda phi, psi: with_mass(phi, psi) + 1e-3, {}, "not linear"),
        (lambda phi, psi: with_mass(phi, psi) + 1e-6 * psi @ psi, {}, "not linear"),
        (lambda phi, psi: with_mass(phi.mean(0), psi), {}, "mixes the chains"),
        (with_mass, {"pfaffian": True}, "not antisymmetric"),
        (lambda phi, psi: with_mass(phi, psi).flatten(1), {}, r"dirac .* the shape \("),
        (lambda phi, psi: None, {}, "not NoneType"),
        (lambda phi, psi: with_mass(phi.detach(), psi), {}, r"differentiate WithOperator\.dirac"),
        (formulas.commutator, {}, "needs a mass"),
        (formulas.commutator, {"traceless": True}, "needs a mass"),
    ],
)
def test_a_faulty_operator_is_refused(operator, options, words):
    action = WithOperator(2, operator, Fermions((2, 2), **options))
    with pytest.raises(InputError, match=words):
        torchmmc.sample(action, steps=2, warmup=0)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Fermions((2, 0)), "whole number of at least 1"),
        (lambda: Fermions((2,), math.nan), "power must be a finite number"),
        (lambda: Fermions((3,), pfaffian=True), "even number"),
        (lambda: Fermions((2, 3), traceless=True), r"ends in \(N, N\)"),
        (lambda: target_of(WithOperator(2, None, Fermions((10**4, 10**4)))), r"lower model\.N"),
        (lambda: Formula(2, None, fermions=Fermions(2)), "must define dirac"),
        (lambda: Formula(2, None, fermions=True), "must be a torchmmc.Fermions"),
        (lambda: SusyYangMills(2, 1, 5), "3, 4, 6 or 10"),
        (lambda: SusyYangMills(2, 0, 3), "mass must be greater than 0"),
        (lambda: PolarisedIkkt(2, 0), "omega must be greater than 0"),
    ],
)
def test_fermions_that_cannot_be_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_an_action_without_fermions_may_have_a_dirac_of_its_own():
    action = Formula(2, lambda phi: formulas.t(phi, 2))
    action.register_buffer("dirac", torch.eye(2))
    assert target_of(action).fermions is None


def test_an_edited_operator_is_refused_on_resuming(tmp_path):
    job = {"steps": 4, "warmup": 0, "chains": 2, "folder": tmp_path}
    torchmmc.sample(Characteristic(2, 1 + 1j), **job)

    class Characteristic2(Characteristic):
        def dirac(self, phi, psi):  # only the phase is another
            return super().dirac(phi, psi) - 2j * psi

    Characteristic2.__qualname__ = "Characteristic"
    with pytest.raises(InputError, match="of the fermions"):
        torchmmc.sample(Characteristic2(2, 1 + 1j), **job)


def test_the_manuals_example_gives_its_numbers():
    (code, *_), names = re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.S), {}
    exec(code, names)
    summary = names["run"].summary
    found = summary["sign"], summary["observables"]["m2"], summary["phase_quenched"]["m2"]
    for own, quoted in zip(found, (0.72, 1.00, 1.03), strict=True):
        assert abs(own["mean"] - quoted) < 4 * own["error"] + 0.005
