"""Dataclasses to and from the plain trees that a run folder holds.

Each field states its name in the file, and no class is named there. So both may be renamed
freely, while a change to a stored name needs a new format and a step in `storage/migration.py`.
"""

from collections.abc import Callable
from dataclasses import MISSING, field, fields, is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin


def stored(name: str, default: Any = MISSING, *, factory: Any = MISSING) -> Any:
    """A field that a file holds under this name."""
    return field(default=default, default_factory=factory, metadata={"stored": name})


def to_tree(value: Any) -> Any:
    if is_dataclass(value):
        return {f.metadata["stored"]: to_tree(getattr(value, f.name)) for f in fields(value)}
    if isinstance(value, list):
        return [to_tree(item) for item in value]
    return value.cpu().numpy() if _is_tensor(type(value)) else value


def from_tree(kind: Any, tree: Any, tensor: Callable[[Any], Any] = lambda array: array) -> Any:
    """The fields' annotations say what to make. `tensor` makes a tensor of an array."""
    if get_origin(kind) is UnionType:
        return None if tree is None else from_tree(get_args(kind)[0], tree, tensor)
    if get_origin(kind) is list:
        return [from_tree(get_args(kind)[0], item, tensor) for item in tree]
    if isinstance(kind, type) and is_dataclass(kind):
        held = [(f, f.metadata["stored"]) for f in fields(kind) if f.metadata["stored"] in tree]
        return kind(**{f.name: from_tree(f.type, tree[name], tensor) for f, name in held})
    return tensor(tree) if _is_tensor(kind) else tree


def _is_tensor(kind: Any) -> bool:
    """Reading a folder must not wait for torch to be imported."""
    return hasattr(kind, "cpu")
