"""Monte Carlo simulation of Hermitian matrix models.

The names in `__all__` are the public interface. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchmmc.actions.base import Action, TraceAction
    from torchmmc.actions.commutator import Commutator
    from torchmmc.actions.dirac import Dirac
    from torchmmc.actions.dirac10 import Dirac10
    from torchmmc.actions.fuzzy_sphere import FuzzySphere
    from torchmmc.actions.grosse_wulkenhaar import GrosseWulkenhaar
    from torchmmc.actions.multitrace import Multitrace
    from torchmmc.actions.polynomial import Polynomial
    from torchmmc.errors import InputError, StorageError
    from torchmmc.moves.base import EigenvalueMove, Move
    from torchmmc.sampling.api import sample
    from torchmmc.storage.run import Run, load
    from torchmmc.vacua.api import find_transition, find_vacua

__version__ = "0.1.0"

__all__ = [
    "Action",
    "Commutator",
    "Dirac",
    "Dirac10",
    "EigenvalueMove",
    "FuzzySphere",
    "GrosseWulkenhaar",
    "InputError",
    "Move",
    "Multitrace",
    "Polynomial",
    "Run",
    "StorageError",
    "TraceAction",
    "find_transition",
    "find_vacua",
    "load",
    "sample",
]

# Imported on first use, so that `--help` and `load` do not wait for torch.
_HOMES = {
    "Action": "actions.base",
    "Commutator": "actions.commutator",
    "Dirac": "actions.dirac",
    "Dirac10": "actions.dirac10",
    "EigenvalueMove": "moves.base",
    "FuzzySphere": "actions.fuzzy_sphere",
    "GrosseWulkenhaar": "actions.grosse_wulkenhaar",
    "InputError": "errors",
    "Move": "moves.base",
    "Multitrace": "actions.multitrace",
    "Polynomial": "actions.polynomial",
    "Run": "storage.run",
    "StorageError": "errors",
    "TraceAction": "actions.base",
    "find_transition": "vacua.api",
    "find_vacua": "vacua.api",
    "load": "storage.run",
    "sample": "sampling.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchmmc' has no attribute {name!r}")
    return getattr(import_module(f"torchmmc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
