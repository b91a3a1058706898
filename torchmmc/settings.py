"""The `sampler.*` and `run.*` keys. Their defaults stand here alone, for Hydra and for Python."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torchmmc import checks

SAMPLERS = ("hmc_c", "hmc", "hmc_c_paper", "hmc_flip", "cluster", "eigen")
# These `run` keys may change when a run is resumed; all other keys decide the draws.
FREE_KEYS = ("steps", "device", "threads", "checkpoint_seconds", "progress")


def _check(settings: Any, group: str, **rules: Callable[[str, Any], Any]) -> None:
    """Apply each rule to its field. A field whose default is None may stay None."""
    for key, rule in rules.items():
        value = getattr(settings, key)
        if value is not None or getattr(type(settings), key) is not None:
            setattr(settings, key, rule(f"{group}.{key}", value))


@dataclass
class SamplerSettings:
    """The `sampler.*` keys. None leaves a value to the sampler, which tunes it if it can."""

    name: str = "hmc_c"
    step_size: float | None = None
    leapfrog_steps: int | None = None
    integrator: str | None = None
    force_precision: str = "single"
    fourier_acceleration: bool = True
    cluster_proposals: int | None = None
    hop_proposals: int | None = None
    cluster_interval: int | None = None
    sigma_alpha: float | None = None
    mu_beta: float | None = None
    sigma_beta: float | None = None
    flip_probability: float | None = None
    search: bool = True
    search_steps: int = 1500

    def __post_init__(self) -> None:
        checks.choice("sampler", self.name, SAMPLERS)
        _check(
            self,
            "sampler",
            step_size=checks.positive,
            leapfrog_steps=partial(checks.whole, least=1),
            integrator=partial(checks.choice, options=("leapfrog", "omelyan", "omelyan4")),
            force_precision=partial(checks.choice, options=("single", "double")),
            fourier_acceleration=checks.flag,
            cluster_proposals=partial(checks.whole, least=0),
            hop_proposals=partial(checks.whole, least=0),
            cluster_interval=partial(checks.whole, least=1),
            sigma_alpha=checks.positive,
            mu_beta=checks.finite,
            sigma_beta=checks.positive,
            flip_probability=checks.probability,
            search=checks.flag,
            search_steps=partial(checks.whole, least=1),
        )

    @property
    def clusters(self) -> int:
        return 1 if self.cluster_proposals is None else self.cluster_proposals


@dataclass
class RunSettings:
    chains: int = 8
    warmup: int = 300
    steps: int = 1000
    thin: int = 1
    seed: int | None = None
    stream: int | None = None
    device: str = "auto"
    dtype: str = "complex128"
    threads: int | None = None
    checkpoint_seconds: float = 60.0
    progress: bool = True

    def __post_init__(self) -> None:
        self.device = str(self.device)
        self.dtype = str(self.dtype).removeprefix("torch.")
        _check(
            self,
            "run",
            chains=partial(checks.whole, least=1),
            warmup=partial(checks.whole, least=0),
            thin=partial(checks.whole, least=1),
            seed=partial(checks.whole, least=0),
            stream=partial(checks.whole, least=0),
            dtype=partial(checks.choice, options=("complex128", "complex64")),
            threads=partial(checks.whole, least=1),
            checkpoint_seconds=checks.positive,
            progress=checks.flag,
        )
        _check(self, "run", steps=partial(checks.whole, least=self.thin))
