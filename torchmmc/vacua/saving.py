"""Dataclasses of tensors, to and from the plain trees that a checkpoint holds."""

from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor


def saved(value: Any) -> Any:
    if isinstance(value, Tensor):
        return {"tensor": value.cpu().numpy()}
    if is_dataclass(value):
        return {"class": type(value).__name__} | {k: saved(v) for k, v in vars(value).items()}
    return [saved(item) for item in value] if isinstance(value, list) else value


def restored(tree: Any, device: torch.device, *classes: type) -> Any:
    """Only the given classes are ever made."""
    if isinstance(tree, list):
        return [restored(item, device, *classes) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "tensor" in tree:
        return torch.tensor(tree["tensor"], device=device)
    (kind,) = [kind for kind in classes if kind.__name__ == tree["class"]]
    return kind(**{k: restored(v, device, *classes) for k, v in tree.items() if k != "class"})
