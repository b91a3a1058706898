"""Monte Carlo simulation of Hermitian matrix models.

The names in `__all__` are the public interface. Submodules are internal.
"""

import re
from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchmmc.version import __version__ as __version__

if TYPE_CHECKING:
    from torchmmc.actions.adjoint import adjoint
    from torchmmc.actions.base import Action, EigenvalueAction, TraceAction
    from torchmmc.actions.bfss import Bfss
    from torchmmc.actions.chain import Chain
    from torchmmc.actions.commutator import Commutator
    from torchmmc.actions.dirac import Dirac
    from torchmmc.actions.dirac10 import Dirac10
    from torchmmc.actions.fuzzy_sphere import FuzzySphere
    from torchmmc.actions.grosse_wulkenhaar import GrosseWulkenhaar
    from torchmmc.actions.mechanics import Mechanics
    from torchmmc.actions.multitrace import Multitrace
    from torchmmc.actions.myers import Myers
    from torchmmc.actions.polynomial import Polynomial
    from torchmmc.actions.susy_yang_mills import SusyYangMills
    from torchmmc.chains.proposals import EigenvalueMove, Move
    from torchmmc.diagram.api import phase_diagram
    from torchmmc.errors import InputError, StorageError
    from torchmmc.runs.api import sample
    from torchmmc.runs.run import Run, load
    from torchmmc.vacua.api import find_transition, find_vacua, log_partition

__all__ = [
    "Action",
    "Bfss",
    "Chain",
    "Commutator",
    "Dirac",
    "Dirac10",
    "EigenvalueAction",
    "EigenvalueMove",
    "FuzzySphere",
    "GrosseWulkenhaar",
    "InputError",
    "Mechanics",
    "Move",
    "Multitrace",
    "Myers",
    "Polynomial",
    "Run",
    "StorageError",
    "SusyYangMills",
    "TraceAction",
    "adjoint",
    "find_transition",
    "find_vacua",
    "load",
    "log_partition",
    "phase_diagram",
    "sample",
]

# Imported on first use, so that `--help` and `load` do not wait for torch.
_HOMES = {
    "errors": "InputError StorageError",
    "actions.base": "Action EigenvalueAction TraceAction",
    "actions.adjoint": "adjoint",
    "chains.proposals": "EigenvalueMove Move",
    "diagram.api": "phase_diagram",
    "runs.api": "sample",
    "runs.run": "Run load",
    "vacua.api": "find_transition find_vacua log_partition",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'torchmmc' has no attribute {name!r}")
    model = "actions." + re.sub(r"\B([A-Z])", r"_\1", name).lower()  # a file of its own name
    home = next((module for module, names in _HOMES.items() if name in names.split()), model)
    return getattr(import_module(f"torchmmc.{home}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
