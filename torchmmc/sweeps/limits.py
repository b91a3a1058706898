"""The limits of a sweep's observables: at large N, in the continuum of time, or both at once."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from torchmmc.analysis.extrapolation import (
    Extrapolation,
    Term,
    extrapolate,
    extrapolate_by,
    extrapolate_freely,
    fixes_limit,
)
from torchmmc.data import Array, strict
from torchmmc.errors import InputError
from torchmmc.sweeps.points import Point, alike, couplings_that_vary, grouped, short

Row = dict[str, Any]

SIZE, SPACING = "1/N", "a"  # the variables, which vanish in the limit
LATTICE_POWERS = {"forward": 2, "three_point": 1}  # of a, in the leading error
GROWING = ("free_energy", "action")  # with the number of sites
_MODULI = ("abs_m1", "polyakov", "susceptibility", "binder")  # they may approach their limit as 1/N
_FACTOR = re.compile(r"([*/])(1|a|N|log\(N\))(?:\^\(?(-?\d*\.?\d+(?:/\d+(?=\)))?)\)?)?")
_MIXED = (
    "no {} for {} and the runs beside it: their keys are the same, but their actions are not; "
    "analyse each model's folders apart"
)


@dataclass
class Family:
    """Runs that differ only in the `variables`. They share the values of `keys`."""

    points: list[Point]
    keys: dict[str, Any]
    variables: list[str]

    def x(self, points: Sequence[Point]) -> Array:
        return np.array([[_variable(point, name) for name in self.variables] for point in points])

    @property
    def mixed(self) -> str:
        """The message if two of its runs should be of one action, and are not; or else nothing."""
        pairs = itertools.combinations(self.points, 2)
        same = ((a, b) for a, b in pairs if (_size(a), a.lattice) == (_size(b), b.lattice))
        if all(alike(a.fingerprint, b.fingerprint) for a, b in same):
            return ""
        kind = "limit at large N" if SIZE in self.variables else "continuum limit"
        return _MIXED.format(kind, self.points[0].folder)


@dataclass
class Limit:
    """The fit of one observable, through the `points` that have it."""

    family: Family
    name: str
    points: list[Point]
    fit: Extrapolation

    @property
    def used(self) -> list[Point]:
        return list(itertools.compress(self.points, self.fit.used))

    @property
    def notes(self) -> str:
        used, variables = self.used, self.family.variables
        found = ["a run has warnings"] * any(point.mark != "ok" for point in used)
        known = itertools.combinations([point for point in used if point.potential], 2)
        if not all(alike(a.potential, b.potential) for a, b in known if _size(a) == _size(b)):
            found.append("the potential differs between the lattices")
        if SIZE in variables and len(cuts := set(map(_cuts, used))) > 1:
            found.append("the sizes are in different phases")
        elif SIZE in variables and cuts != {1}:
            found.append("with several cuts, the corrections oscillate in N")
        words = {SIZE: ("sizes", "larger sizes"), SPACING: ("lattices", "finer lattices")}
        few = [v for v, x in zip(variables, self.family.x(used).T, strict=True) if len(set(x)) == 2]
        found += [f"two {words[variable][0]} cannot test the fit" for variable in few]
        if not (few or self.fit.sound):
            fault = "no fit describes the data" if self.fit.freedoms else "nothing tests the fit"
            found.append(f"{fault}; add {' or '.join(words[each][1] for each in variables)}")
        return "; ".join(found)

    def row(self) -> Row:
        used = self.used
        own = {"sizes": listed(map(_size, used))}
        own |= {"sites": listed(p.lattice["sites"] for p in used)} if used[0].lattice else {}
        keys = {short(key): value for key, value in self.family.keys.items()}
        fitted = described(self.fit, self.family.variables)
        return keys | {"observable": self.name} | fitted | own | {"notes": self.notes}


def listed(numbers: Any) -> str:
    return " ".join(map(str, sorted(set(numbers))))


def described(fit: Extrapolation, variables: Sequence[str]) -> Row:
    """A fit's entries in a row. A limit whose error is infinite is withheld."""
    found = {
        "mean": fit.limit if math.isfinite(fit.error) else None,
        "error": fit.error,
        "statistical_error": fit.statistical,
        "chi2": fit.chi2,
        "dof": fit.freedoms,
        "p_value": fit.p_value,
        "terms": " ".join(_text(term, variables) for term in fit.terms),
    }
    return dict(strict(found))


def _size(point: Point) -> int:
    return int(point.keys.get("model.N", 0))


def _variable(point: Point, name: str) -> float:
    if name == SIZE:
        return 1 / _size(point)
    return float(1 / (point.lattice["sites"] * point.lattice["temperature"]))


def _cuts(point: Point) -> int:
    """The number of cuts in the heaviest vacuum of a model of one matrix."""
    vacua = point.summary.get("vacua")
    filling = vacua[0]["filling"] if vacua and not point.lattice else [0]
    filling = filling[0] if len(filling) == 1 and isinstance(filling[0], list) else filling
    return 1 if isinstance(filling[0], list) else len(filling)


def families(points: list[Point], variables: Sequence[str]) -> Iterator[Family]:
    """The sets of runs that differ only in some of these variables."""
    keys = couplings_that_vary(points) + ["model.N"] * (SIZE not in variables)
    keys = [key for key in keys if len(grouped(points, [key])) > 1]
    for values, group in grouped(points, keys).items():
        lattices: dict[tuple[Any, ...], list[Point]] = {}
        for point in group:
            fixed = {
                k: v for k, v in point.lattice.items() if k != "sites" or SPACING not in variables
            }
            lattices.setdefault(tuple(fixed.items()), []).append(point)
        for own in lattices.values():
            for extra, part in _apart(own, variables):
                varying = [
                    v for v in variables if (v == SIZE or part[0].lattice) and _varies(part, v)
                ]
                if varying:
                    yield Family(part, dict(zip(keys, values, strict=True)) | extra, varying)


def _varies(points: list[Point], variable: str) -> bool:
    return len({_variable(point, variable) for point in points}) > 1


def _apart(points: list[Point], variables: Sequence[str]) -> list[tuple[Row, list[Point]]]:
    """Split runs with the same keys that no one fit can describe."""
    if len(set(map(_size, points))) == 1:
        return [({}, own) for own in _by_potential(points)]
    parities = {
        name: [p for p in points if _size(p) % 2 == k] for k, name in enumerate(("even", "odd"))
    }
    if all(parities.values()) and min(map(_cuts, points)) > 1:
        return [({"parity": name}, own) for name, own in parities.items()]
    return [({}, points)]


def _by_potential(points: list[Point]) -> list[list[Point]]:
    """Group the runs of one size by their potentials.

    Runs with the same keys may differ in a function, a global or a matrix that they were given.

    If each lattice has a potential of its own, it is taken to depend on the spacing.
    """
    groups: list[list[Point]] = []
    for point in points:
        if own := next((g for g in groups if alike(g[0].potential, point.potential)), None):
            own.append(point)
        else:
            groups.append([point])
    known = all(point.potential for point in points)
    return groups if known and any(_varies(group, SPACING) for group in groups) else [points]


def _leading(family: Family, name: str) -> list[Term]:
    """The terms that an observable has at least."""
    of_size: list[tuple[float, float]] = [(2, 0)]  # the powers of 1/N and of log N
    if name in _MODULI:
        of_size = [(1, 0)]
    elif name == "free_energy":
        of_size = [(1, 1), (1, 0)]
    lattice = family.points[0].lattice
    sizes = [(0.0, 0.0), *of_size * (SIZE in family.variables)]
    spacings = [0, LATTICE_POWERS[lattice["derivative"]]] if SPACING in family.variables else [0]
    terms = [{SIZE: n, SPACING: a, "log": log} for a in spacings for n, log in sizes][1:]
    return [tuple(float(term[key]) for key in (*family.variables, "log")) for term in terms]


def limit_of(
    family: Family, name: str, terms: list[dict[str, float]] | None = None
) -> Limit | None:
    """The limit of an observable, or None if too few runs have it."""
    points = [p for p in family.points if np.isfinite(p.value(name)).all() and p.value(name)[1] > 0]
    own = _terms_in(terms, family.variables) if terms else _leading(family, name)
    if not points or not np.ptp(x := family.x(points), axis=0).all() or not fixes_limit(x, own):
        return None
    means, errors = np.array([point.value(name) for point in points]).T
    fit = (extrapolate_by if terms else extrapolate)(x, means, errors, own)
    return Limit(family, name, points, fit)


def _terms_in(terms: list[dict[str, float]], variables: Sequence[str]) -> list[Term]:
    return [tuple(term.get(key, 0.0) for key in (*variables, "log")) for term in terms]


def parsed(terms: Any) -> list[dict[str, float]]:
    """Terms as users write them, as powers of 1/N, a and log N. A constant is always fitted."""
    found = []
    for term in [terms] if isinstance(terms, str) else terms:
        text = "*" + str(term).replace(" ", "").replace("**", "^").replace("²", "^2")
        powers = {SIZE: 0.0, SPACING: 0.0, "log": 0.0, "1": 0.0}
        for operator, base, power in _FACTOR.findall(text):
            sign = (-1 if operator == "/" else 1) * (-1 if base == "N" else 1)
            powers[{"N": SIZE, "log(N)": "log"}.get(base, base)] += sign * float(
                Fraction(power or 1)
            )
        own = {key: power for key, power in powers.items() if power and key != "1"}
        vanishes = min(powers[SIZE], powers[SPACING]) >= 0 and (powers[SIZE] or "log" not in own)
        if _FACTOR.sub("", text) or not vanishes:
            raise InputError(
                f"{term!r} is no term that vanishes in the limit; write them as 1/N^2, a^2, "
                "a^2/N^2 or log(N)/N"
            )
        found += [own] * bool(own and own not in found)
    if not found:
        raise InputError("terms must name at least one term, as in terms=['1/N^2']")
    return found


def _text(term: Term, variables: Sequence[str]) -> str:
    powers = dict(zip((*variables, "log(N)"), term, strict=True))

    def factor(base: str, key: str) -> str:
        return base + f"^{powers[key]:.3g}" * (powers[key] != 1) if powers.get(key) else ""

    above = "*".join(filter(None, (factor("a", SPACING), factor("log(N)", "log(N)")))) or "1"
    return "/".join(filter(None, (above, factor("N", SIZE))))


def beside_n(rows: Sequence[Row], keys: Iterable[str]) -> list[str]:
    """Those keys that vary at one size. Any other only follows N."""
    sizes = {row["N"] for row in rows}
    return [key for key in keys if len({(row["N"], row[key]) for row in rows}) > len(sizes)]


def limit_of_places(rows: Sequence[Row], terms: Any = None) -> list[tuple[Row, Extrapolation]]:
    """The limits at large N of the rows of `peaks`, one for each set of the other couplings."""
    try:
        groups: dict[tuple[Any, ...], list[tuple[float, float, float]]] = {}
        for row in rows:
            names = list(row)
            coupling = names[names.index("error") - 1]
            others = beside_n(rows, names[: names.index("N")])
            size = math.sqrt(row["N"] * row.get("other_N", row["N"]))
            key = coupling, *((name, row[name]) for name in others)
            groups.setdefault(key, []).append((size, row[coupling], row["error"]))
    except (KeyError, TypeError, ValueError):
        raise InputError("extrapolate needs an observable's name, or the rows of peaks") from None
    given, found = None if terms is None else parsed(terms), []
    if given and any(SPACING in term for term in given):
        raise InputError("the rows of peaks can be fitted only in N")
    for (coupling, *keys), group in groups.items():
        sizes, places, errors = np.array(group).T
        x, more, notes = 1 / sizes[:, None], {}, []
        if given and fixes_limit(x, own := _terms_in(given, [SIZE])):
            fit = extrapolate_by(x, places, errors, own)
        elif not given and len(set(sizes)) > 2:
            fit, spread = extrapolate_freely(x, places, errors)
            more = {"power": fit.terms[0][0], "power_error": spread}
        else:
            continue
        if not math.isfinite(fit.error):
            notes.append(
                "these sizes do not show the place to converge; add larger ones, or give terms"
            )
        elif not fit.sound:
            notes.append("no fit describes the data" if fit.freedoms else "nothing tests the fit")
        row = dict(keys) | {"observable": coupling} | described(fit, [SIZE]) | more
        found.append((row | {"sizes": listed(map(round, sizes)), "notes": "; ".join(notes)}, fit))
    return found
