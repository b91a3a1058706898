"""Dataclasses to and from the plain trees that a run folder holds.

Each saved field states its name in the file, and no class is named there. So both may be renamed
freely, while a change to a stored name needs a new format and a step in `storage/migration.py`.
"""

from collections.abc import Callable
from dataclasses import MISSING, field, fields, is_dataclass
from types import UnionType
from typing import Any, ClassVar, get_args, get_origin


def stored(name: str, default: Any = MISSING, *, factory: Any = MISSING) -> Any:
    """A field that a file holds under this name. Other fields are not saved."""
    return field(default=default, default_factory=factory, metadata={"stored": name})


class Tagged:
    """A dataclass of which a field may hold any subclass. Its `tag` names each in a file."""

    tag: ClassVar[str]
    _tagged: ClassVar[dict[str, type]] = {}

    def __init_subclass__(cls, tag: str | None = None) -> None:
        if tag:
            cls.tag, Tagged._tagged[tag] = tag, cls


def to_tree(value: Any) -> Any:
    if is_dataclass(value):
        tree = {name: to_tree(getattr(value, f.name)) for name, f in _stored(value).items()}
        return tree | ({"tag": value.tag} if isinstance(value, Tagged) else {})
    if isinstance(value, list):
        return [to_tree(item) for item in value]
    if hasattr(value, "to_tree"):
        return value.to_tree()
    return value.cpu().numpy() if _is_tensor(type(value)) else value


def from_tree(
    kind: Any, tree: Any, tensor: Callable[[Any], Any] = lambda array: array, **others: Any
) -> Any:
    """Rebuild a value of this kind from its tree, as the fields' annotations say.

    `tensor` makes a tensor of an array, and `others` are the fields that are not saved.
    """
    if get_origin(kind) is UnionType:
        return None if tree is None else from_tree(get_args(kind)[0], tree, tensor)
    if get_origin(kind) is list:
        return [from_tree(get_args(kind)[0], item, tensor) for item in tree]
    if isinstance(kind, type) and issubclass(kind, Tagged):
        kind = Tagged._tagged[tree["tag"]]
    if isinstance(kind, type) and is_dataclass(kind):
        held = [(f, tree[name]) for name, f in _stored(kind).items() if name in tree]
        return kind(**{f.name: from_tree(f.type, node, tensor) for f, node in held}, **others)
    return tensor(tree) if _is_tensor(kind) else tree


def _stored(kind: Any) -> dict[str, Any]:
    return {f.metadata["stored"]: f for f in fields(kind) if "stored" in f.metadata}


def _is_tensor(kind: Any) -> bool:
    """Whether this is a type of tensor. It does not import torch, which `load` must avoid."""
    return hasattr(kind, "cpu")
