"""What each named sampler is made of."""

from dataclasses import dataclass, fields
from typing import Literal

from torchmmc.settings import SamplerSettings


@dataclass(frozen=True)
class Recipe:
    """
    Attributes:
        matrices: whether the chains hold matrices, or eigenvalues alone.
        eigenvalue_moves: "exact" is cluster moves, hops, jumps, the mirror and the search.
    """

    matrices: bool
    hmc: bool
    eigenvalue_moves: Literal["exact", "paper", "flip"] | None

    @property
    def exact_moves(self) -> bool:
        return self.eigenvalue_moves == "exact"

    def ignored_keys(self, settings: SamplerSettings) -> list[str]:
        """The keys that were changed but mean nothing to this sampler."""
        used = {"name"}
        if self.hmc:
            used |= {"step_size", "leapfrog_steps", "integrator", "force_precision"}
        if self.matrices:
            used |= {"fourier_acceleration"}
        if self.eigenvalue_moves:
            used |= {"cluster_proposals", "cluster_interval", "flip_probability"}
        if self.eigenvalue_moves in ("exact", "paper"):
            used |= {"sigma_alpha", "mu_beta", "sigma_beta"}
        if self.exact_moves:
            used |= {"hop_proposals", "search"}
        changed = [f.name for f in fields(settings) if getattr(settings, f.name) != f.default]
        return [key for key in changed if key not in used]


RECIPES = {
    "hmc_c": Recipe(matrices=True, hmc=True, eigenvalue_moves="exact"),
    "hmc": Recipe(matrices=True, hmc=True, eigenvalue_moves=None),
    "hmc_c_paper": Recipe(matrices=True, hmc=True, eigenvalue_moves="paper"),
    "hmc_flip": Recipe(matrices=True, hmc=True, eigenvalue_moves="flip"),
    "cluster": Recipe(matrices=False, hmc=False, eigenvalue_moves="exact"),
    "eigen": Recipe(matrices=False, hmc=True, eigenvalue_moves="exact"),
}
