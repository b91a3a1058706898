"""Checkpoints of earlier formats. The other files have only gained keys."""

from typing import Any


def upgraded(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Format 1 kept all tuning under `warmup`; now each transition has its own entry."""
    if "warmup" not in checkpoint:
        return checkpoint
    old, counts = checkpoint.pop("warmup"), checkpoint["counts"]
    tuned = old["parameters"]
    hmc = {key: tuned[key] for key in ("step_size", "leapfrog_steps")}
    hmc |= {"tuner": old["tuner"], "probes": old["probes"], "shift": tuned["mass"]}
    checkpoint["transitions"] = {
        "guide": old["guide"] or {},
        "hmc": hmc,
        "cadence": {
            "interval": tuned["cluster_interval"],
            "moving": old["moving"],
            "previous": old["previous"],
        },
        "cluster": {"values": tuned["cluster"], "tallies": old["scan"]},
        "hop": {"reach": tuned["hop_reach"]},
        # The summary adds up the counts by the moves' names, whichever transition holds them.
        "user_moves": {"counts": counts.pop("proposals")},
    }
    return checkpoint
