"""Summaries as plain text."""

import math
from collections.abc import Sequence
from typing import Any

from tabulate import tabulate

from torchmmc.analysis.phases import is_complex
from torchmmc.vacua.report import Report

_MOST_VACUA = 8

SEARCH_LIMIT = "Like any search, this one is evidence and no proof: see docs/checks.md."

_FREE_ENERGY = "free_energy is A/N^2, with A = S - log(Vandermonde determinant^2); it is not -log Z"
_FREE_ENERGY_IN_TIME = "free_energy is S/N^2 and grows with the sites; it is not -T log Z"
_SIGN = "sign is the mean of cos(theta) for the weight's phase; the quenched means leave that out"
_FILLING = "filling is the number of eigenvalues in each cut of a vacuum's spectrum, from the left"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table as text. The first column is aligned on the left, and the others on the right."""
    sides = ["left", *["right"] * (len(header) - 1)] if rows else None
    return tabulate(rows, header, "plain", colalign=sides, disable_numparse=True)


def number(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)


def with_error(mean: float | None, error: float | None) -> tuple[str, str]:
    """A mean and its error as text, both to the second significant digit of the error."""
    if not error:
        return number(mean, ".6g"), "-"
    if mean and not 1e-9 < error < 1e9:
        digits = math.floor(math.log10(abs(mean))) - math.floor(math.log10(error)) + 1
        return number(mean, f".{min(max(digits, 0), 16)}e"), number(error, ".1e")
    spec = f".{max(0, 1 - math.floor(math.log10(error)))}f"
    return number(mean, spec), number(error, spec)


def vacua_table(vacua: list[dict[str, Any]]) -> str:
    columns = {"free_energy": ".5f", "abs_m1": ".4f", "log_weight": ".1f"}
    columns |= {"log_weight_error": ".1f", "phase": "d"}
    columns |= {"occupancy": ".3f"} if "occupancy" in vacua[0] else {}
    peaks = {vacuum["phase"]: vacuum for vacuum in reversed(vacua)}.values()
    shown = [
        vacuum
        for rank, vacuum in enumerate(vacua)
        if rank < _MOST_VACUA
        or vacuum.get("occupancy", 0) > 0.05
        or any(vacuum is p for p in peaks)
    ]
    rows = [
        [str(v["filling"]), *(number(v.get(k), spec) for k, spec in columns.items())] for v in shown
    ]
    header = [
        "filling",
        *({"free_energy": "A/N^2", "log_weight_error": "error"}.get(k, k) for k in columns),
    ]
    more = f"\nand {len(vacua) - len(shown)} more" if len(shown) < len(vacua) else ""
    return table(header, rows) + more


def search_text(summary: dict[str, Any]) -> str:
    """What was searched, and what the run cannot know."""
    search = Report.of_summary(summary)
    if summary["vacua"][0]["log_weight"] is None and not search:
        return (
            "No search was made. These are the vacua that the chains reached, and a heavier one"
            "\nmay exist: use sampler=hmc_c with the search on."
        )
    if not search or search.method == "minima":
        opening = "The search minimised A from many starts, and weighed at one loop."
        return f"{opening}\n{(search or Report()).audit_text()}\n{SEARCH_LIMIT}"
    count = f"{search.vacua} {'vacuum' if search.vacua == 1 else 'vacua'}"
    dropped = f", dropped {search.unstable} as unstable," if search.unstable else ""
    ending = ", all that sampler.search_steps allows" if search.out_of_steps else ""
    return (
        f"The search found {count} from {search.starts} starts{dropped} and took "
        f"{search.steps} steps{ending}.\n{search.audit_text()}\n{SEARCH_LIMIT}"
    )


def _means_text(summary: dict[str, Any]) -> str:
    estimates = list(summary["observables"].items())
    estimates += [("sign", sign)] if (sign := summary.get("sign")) else []
    header = ["observable", "mean", "error", "tau_int", "ESS", "R-hat"]
    rows = [
        [
            name,
            *with_error(value["mean"], value["error"]),
            number(value["tau_int"], ".2f"),
            number(value["ess"], ".0f"),
            number(value["r_hat"], ".3f"),
        ]
        for name, value in estimates
    ]
    if any(is_complex(value) for _, value in estimates):
        header += ["imaginary", "error"]
        for row, (_, value) in zip(rows, estimates, strict=True):
            row += with_error(value.get("imaginary"), value.get("imaginary_error"))
    in_time = "primitive_energy" in summary["observables"]
    if reweighted := bool(sign and not in_time):
        header += ["quenched", "error"]
        for row, name in zip(rows, summary["observables"], strict=False):
            row += with_error(*(summary["phase_quenched"][name][k] for k in ("mean", "error")))
    notes = [_FREE_ENERGY_IN_TIME if in_time else _FREE_ENERGY, *[_SIGN] * reweighted]
    return "\n".join([table(header, rows), *notes])


def summary_text(summary: dict[str, Any]) -> str:
    parts = [_means_text(summary)] if summary["observables"] else []
    if summary["vacua"]:
        parts.append(f"{vacua_table(summary['vacua'])}\n{_FILLING}\n\n{search_text(summary)}")
    acceptance = ", ".join(f"{name} {rate:.3g}" for name, rate in summary["acceptance"].items())
    seconds = summary["seconds"]
    parts.append(
        f"{summary['status']}: {summary['draws']} draws a chain, after {seconds['warmup']:.1f} s "
        f"of warm-up and {seconds['sampling']:.1f} s of sampling\nacceptance: {acceptance or '-'}"
    )
    if summary.get("escapes") is not None:
        parts[-1] += f"\nescapes: {summary['escapes']:.2g} of the proposals left the well"
    if isinstance(reason := summary.get("compiled"), str):
        parts[-1] += f"\nnot compiled: {reason}"
    if summary["warnings"]:
        parts.append("\n".join(f"warning: {warning}" for warning in summary["warnings"]))
    return "\n\n".join(parts)
