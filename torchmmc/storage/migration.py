"""Checkpoints and vacua of earlier formats. The other files have only gained keys."""

from typing import Any

import numpy as np

from torchmmc.saving import to_tree
from torchmmc.vacua.fillings import cuts
from torchmmc.vacua.vacua import Vacua

Tree = dict[str, Any]

_WITH_A_LAPLACIAN = ("torchmmc.FuzzySphere", "torchmmc.GrosseWulkenhaar")


def upgraded(checkpoint: Tree) -> Tree:
    """A checkpoint in today's format.

    Its content tells its format, since a folder's record is upgraded before its checkpoint is.
    """
    if "warmup" in checkpoint:
        checkpoint = _from_format_1(checkpoint)
    if "format" not in checkpoint:
        checkpoint = _from_format_2(checkpoint)
    if checkpoint["format"] == 3:
        checkpoint = _from_format_3(checkpoint)
    # Formats 5 to 8 lack only entries that have defaults.
    return _from_format_4(checkpoint) if checkpoint["format"] == 4 else checkpoint


def upgraded_record(record: Tree) -> Tree:
    """A record in today's format.

    Up to format 4, a step size that was set by hand kept the unit mass or a Laplacian's. Up to
    format 7, runs kept the eigenvalues of every chain.
    """
    record["config"]["run"].setdefault("thin_spectra", 1)
    record["config"]["run"].setdefault("keep_matrices", None)
    if record["format"] > 4 or record.get("mass"):
        return record
    config = record["config"]
    if "mass" not in record and config["model"]["_target_"].endswith(_WITH_A_LAPLACIAN):
        return record | {"mass": "blocks"}
    return record | {"mass": "unit"} if config["sampler"].get("step_size") else record


def _from_format_1(checkpoint: Tree) -> Tree:
    """Format 1 kept all tuning under `warmup`; in format 2 each transition has an entry."""
    old, counts = checkpoint.pop("warmup"), checkpoint["counts"]
    tuned = old["parameters"]
    # The mass was K + shift for the models with a Laplacian, and a shift of 1 meant none.
    shift = tuned["mass"]
    knots = np.zeros((2, 0)) if shift == 1 else np.array([[0, shift], [shift, 2 * shift]])
    hmc = {key: tuned[key] for key in ("step_size", "leapfrog_steps")}
    hmc |= {"tuner": old["tuner"], "probes": old["probes"], "knots": knots, "integrator": None}
    checkpoint["transitions"] = {
        "guide": old["guide"] or {},
        "hmc": hmc | {"counts": counts.pop("proposals")},
        "cadence": {
            "interval": tuned["cluster_interval"],
            "moving": old["moving"],
            "previous": old["previous"],
        },
        "cluster": {"values": tuned["cluster"], "tallies": old["scan"]},
        "hop": {"reach": tuned["hop_reach"]},
    }
    return checkpoint


def _from_format_2(checkpoint: Tree) -> Tree:
    """In format 2 each transition counted its proposals, and `guide` held the search."""
    transitions = checkpoint["transitions"]
    counts = [own.pop("counts", {}) for own in transitions.values()]
    guide = transitions.pop("guide", {})
    found = guide.get("atlas") or guide.get("catalogue")
    vacua = _vacua_from_format_2(found) if found else {}
    for home, step_scale in zip(guide.get("homes", ()), guide.get("paces", ()), strict=True):
        vacua["step_scales"][home] = float(step_scale)
    return checkpoint | {
        "format": 3,
        "proposals": {name: pair for own in counts for name, pair in own.items()},
        "search": _untagged(guide.get("search")),
        "vacua": vacua or None,
        "chosen": guide.get("homes") or guide.get("framed", []),
    }


def _from_format_3(checkpoint: Tree) -> Tree:
    """In format 3 the search did not tell copies apart, and chains did not take turns."""
    vacua = checkpoint["vacua"] and _vacua_from_format_3(checkpoint["vacua"])
    search = old = checkpoint["search"]
    if old:
        starts = [vacuum["draws"][0] for vacuum in old["vacua"]] + old["escapees"]
        starts += list(old["scouts"]["position"]) if old["scouts"] else []
        search = {"steps": 0, "finished": False, "escapees": starts}
    turns = {"homes": checkpoint.pop("chosen")}
    return checkpoint | {"format": 4, "vacua": vacua, "search": search, "turns": turns}


def _from_format_4(checkpoint: Tree) -> Tree:
    """In format 4 the search had no queue. It begins again from all that it had found.

    A step size now lives in its tuner, and every state has coordinates and an energy.
    """
    search, chains, transitions = (
        checkpoint["search"],
        checkpoint["chains"],
        checkpoint["transitions"],
    )
    if search:
        points = [vacuum["draws"][0] for vacuum in search.get("vacua", ())] + search["escapees"]
        points += list(search["scouts"]["position"]) if search.get("scouts") else []
        search = {"found": {"waiting": [{"point": point} for point in points]}}
    for hmc in (own for own in transitions.values() if "step_size" in own):
        hmc["tuner"]["size"] = hmc.pop("step_size")
    if angles := transitions.get("angles"):
        n = chains["phi"].shape[-1]
        largest = {"widths": 7.0, "updates": 20.0 * (n + 1), "glides": 0.6 / n**0.5}
        tuners = {key: {"size": angles[key], "largest": largest[key]} for key in largest}
        transitions["angles"] = tuners | {"orbit": tuners["glides"]}
    if "modes" in chains:
        chains["angles"] = chains["phi"][:, -1].diagonal(0, 1, 2).real
        chains |= {
            "coordinates": chains["modes"],
            "energy": chains["potential"] + chains["kinetic"],
        }
    elif "phi" in chains:
        chains["coordinates"] = chains["phi"].real + chains["phi"].imag
    return checkpoint | {"format": 5, "search": None if checkpoint["counts"]["begun"] else search}


def upgraded_vacua(old: Tree) -> Tree:
    if old.get("format", 2) > 3:
        return old
    return _vacua_from_format_3(old if "format" in old else _vacua_from_format_2(old))


def _vacua_from_format_3(old: Tree) -> Tree:
    """Sampled vacua did not say whether they were even, and so leave that to the run's record."""
    return old | {"even": True} if old["search"]["method"] == "scouts" else old


def _vacua_from_format_2(old: Tree) -> Tree:
    """Minima and sampled vacua had different keys."""
    if "minima" in old:
        parts = [old[key] for key in ("minima", "free_energies", "log_weights", "phases", "even")]
        parts.append([[len(cut) for cut in cuts(minimum)] for minimum in old["minima"]])
        new = to_tree(Vacua.at_minima(*parts))
        return {**new, "previews": old.get("previews", {})}
    seen = {"free_energies": old["previews"]["free_energy"], "abs_m1": old["previews"]["abs_m1"]}
    return old | seen | {"step_scales": [1.0] * len(old["phases"])}


def _untagged(node: Any) -> Any:
    if isinstance(node, list):
        return [_untagged(item) for item in node]
    if not isinstance(node, dict):
        return node
    return node.get("tensor", {key: _untagged(v) for key, v in node.items() if key != "class"})
