"""Checkpoints and vacua of earlier formats. The other files have only gained keys."""

from typing import Any

import numpy as np

from torchmmc.saving import to_tree
from torchmmc.vacua.fillings import cuts
from torchmmc.vacua.vacua import Vacua

Tree = dict[str, Any]


def upgraded(checkpoint: Tree) -> Tree:
    """By its content, since a folder's record is upgraded before its checkpoint is."""
    if "warmup" in checkpoint:
        checkpoint = _from_format_1(checkpoint)
    if "format" not in checkpoint:
        checkpoint = _from_format_2(checkpoint)
    return checkpoint if checkpoint["format"] > 3 else _from_format_3(checkpoint)


def _from_format_1(checkpoint: Tree) -> Tree:
    """It kept all tuning under `warmup`; now each transition has its own entry."""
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
    """Each transition counted its own proposals, and one named `guide` held the search."""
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
    """Its search did not tell copies apart. So it begins again, from all that it had found."""
    vacua = checkpoint["vacua"] and _vacua_from_format_3(checkpoint["vacua"])
    search = old = checkpoint["search"]
    if old:
        starts = [vacuum["draws"][0] for vacuum in old["vacua"]] + old["escapees"]
        starts += list(old["scouts"]["position"]) if old["scouts"] else []
        search = {"steps": 0, "finished": False, "escapees": starts}
    turns = {"homes": checkpoint.pop("chosen")}
    return checkpoint | {"format": 4, "vacua": vacua, "search": search, "turns": turns}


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
