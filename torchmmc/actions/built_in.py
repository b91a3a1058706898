"""Built-in models follow their keys: a change to one builds and checks the model again."""

import functools
import inspect
from typing import Any, ClassVar

from torch import Tensor

from torchmmc.actions.base import Action, is_built_in


class BuiltIn(Action):
    """A model that keeps each argument of its constructor as an attribute of that name."""

    _model: ClassVar[type["BuiltIn"]]
    _keys: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        """Wrap the constructor of a subclass.

        A user's subclass has arguments of its own, and inherits the model's.
        """
        super().__init_subclass__()
        if not is_built_in(cls) or "__init__" not in vars(cls):
            return
        construct = cls.__init__
        cls._model, cls._keys = cls, tuple(inspect.signature(construct).parameters)[1:]

        @functools.wraps(construct)
        def __init__(self: BuiltIn, *arguments: Any, **keys: Any) -> None:
            construct(self, *arguments, **keys)
            self._built_from = self._arguments()

        cls.__init__ = __init__  # type: ignore[assignment]

    def _arguments(self) -> dict[str, Any]:
        return {key: _plain(getattr(self, key)) for key in self._keys}

    def __setattr__(self, name: str, value: Any) -> None:
        if not (vars(self).get("_built_from") and name in self._keys):
            super().__setattr__(name, value)
            return
        self._rebuild({name: _plain(value)})
        # A coupling that autograd follows stays the user's own tensor.
        if isinstance(value, Tensor) and value.requires_grad and name in self._buffers:
            self._buffers[name] = value

    def _follow_keys(self) -> None:
        if vars(self).get("_built_from") and self._arguments() != self._built_from:
            self._rebuild({})

    def __call__(self, *arguments: Any, **keys: Any) -> Any:
        self._follow_keys()
        return super().__call__(*arguments, **keys)

    def _rebuild(self, changes: dict[str, Any]) -> None:
        """Build the model again from its keys. Nothing changes if the new model is refused."""
        fresh = self._model(**self._arguments() | changes).to(next(self.buffers()).device)
        for name, buffer in fresh._buffers.items():
            old = self._buffers[name]
            if name in changes or name not in self._keys or old is None or not old.requires_grad:
                self._buffers[name] = buffer
        self._modules.update(fresh._modules)
        public = {key: value for key, value in vars(fresh).items() if key[0] != "_"}
        vars(self).update(public, training=self.training, _built_from=fresh._built_from)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, Tensor) else value
