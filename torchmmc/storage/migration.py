"""Checkpoints of earlier formats, brought up to date. The other files have only gained keys."""

from typing import Any

import numpy as np

Tree = dict[str, Any]


def upgraded(checkpoint: Tree) -> Tree:
    """By its content, since a folder's record is upgraded before its checkpoint is."""
    if "warmup" in checkpoint:
        checkpoint = _from_format_1(checkpoint)
    return checkpoint if "format" in checkpoint else _from_format_2(checkpoint)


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
    """Each transition counted its own proposals, and the search named its classes."""
    transitions = checkpoint["transitions"]
    counts = [own.pop("counts", {}) for own in transitions.values()]
    proposals = {name: pair for own in counts for name, pair in own.items()}
    if search := transitions.get("guide", {}).get("search"):
        transitions["guide"]["search"] = _untagged(search)
    return checkpoint | {"format": 3, "proposals": proposals}


def _untagged(node: Any) -> Any:
    if isinstance(node, list):
        return [_untagged(item) for item in node]
    if not isinstance(node, dict):
        return node
    return node.get("tensor", {key: _untagged(v) for key, v in node.items() if key != "class"})
