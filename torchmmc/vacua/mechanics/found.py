"""All that the search on a thermal circle has found so far, and the work that it has under way."""

from dataclasses import dataclass

from torchmmc.saving import stored
from torchmmc.vacua.mechanics.path import Path
from torchmmc.vacua.mechanics.scouts import ScoutsInTime
from torchmmc.vacua.mechanics.static_models import StaticModel
from torchmmc.vacua.sampled.found import Found
from torchmmc.vacua.vacua import Vacua


@dataclass
class FoundInTime(Found):
    """`current` counts the rivals.

    Attributes:
        models: the static ones. The first is that of the audit.
        searching: the model whose search is under way, or was last.
        searched: how many vacua were known when the rivals were last chosen.
        static_steps: those of the searches of static models.
        rivals: the vacua that may be the heaviest, each with one of the `paths` once that is laid.
    """

    scouts: ScoutsInTime | None = stored("scouts", None)
    models: list[StaticModel] = stored("models", factory=list)
    searching: int = stored("searching", 0)
    searched: int = stored("searched", 0)
    static_steps: int = stored("static_steps", 0)
    rivals: list[int] = stored("rivals", factory=list)
    paths: list[Path | None] = stored("paths", factory=list)

    @property
    def static(self) -> Vacua | None:
        """The vacua of the first model."""
        return self.models[0].vacua if self.models else None
