"""The `sampler.*` and `run.*` keys. Their defaults stand here alone, for Hydra and for Python."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from torchmmc import checks
from torchmmc.errors import InputError

SAMPLERS = ("hmc_c", "hmc", "hmc_c_paper", "hmc_flip", "cluster", "eigen")
PRECISION_KEYS = ("relative_error", "absolute_error")
# These keys say how long a run goes on, and a resumed one records their new values.
LENGTH_KEYS = {"run": ("steps", "max_steps", *PRECISION_KEYS), "sampler": ("search_steps",)}
# These keys may change when a run is resumed; all others decide the draws.
FREE_KEYS = (
    *(f"{group}.{key}" for group, keys in LENGTH_KEYS.items() for key in keys),
    *(f"run.{key}" for key in ("device", "threads", "checkpoint_seconds", "progress")),
    "run.keep_matrices",
)
# Where the user sets no number, a run takes these, and more if its checks ask for that.
LEAST_WARMUP, LEAST_STEPS = 300, 1000
USUAL_CHAINS = 8  # on a CPU
_MOST_STEPS, _MOST_FOR_PRECISION = 50_000, 500_000
_SEARCH_STEPS, _ROUGH_SEARCH_STEPS = (1500, 15_000), (500, 3000)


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
    search_steps: int | None = None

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

    def search_budget(self, rough: bool = False) -> tuple[int, int]:
        """The steps of a search: those for all its work, and the most for what must be done.

        A point of a diagram is one of many, so its search is `rough` and shorter.
        """
        usual, most = _ROUGH_SEARCH_STEPS if rough else _SEARCH_STEPS
        return self.search_steps or usual, self.search_steps or most


def _aims(key: str, given: Any) -> dict[str, float] | None:
    if not isinstance(given, Mapping):
        raise InputError(f"{key} must name its observables, as in {{m2:0.001}}, not {given!r}")
    return {str(k): checks.positive(f"{key}.{k}", aim) for k, aim in given.items()} or None


@dataclass
class RunSettings:
    chains: int | None = None
    warmup: int | None = None
    steps: int | None = None
    relative_error: dict[str, float] | None = None
    absolute_error: dict[str, float] | None = None
    max_steps: int | None = None
    thin: int = 1
    thin_spectra: int | None = None
    keep_matrices: int | None = None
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
            thin_spectra=partial(checks.whole, least=1),
            keep_matrices=partial(checks.whole, least=1),
            seed=partial(checks.whole, least=0),
            stream=partial(checks.whole, least=0),
            dtype=partial(checks.choice, options=("complex128", "complex64")),
            threads=partial(checks.whole, least=1),
            checkpoint_seconds=checks.positive,
            progress=checks.flag,
            relative_error=_aims,
            absolute_error=_aims,
        )
        one_draw = partial(checks.whole, least=self.thin)
        _check(self, "run", steps=one_draw, max_steps=one_draw)

    @property
    def first_warmup(self) -> int:
        return LEAST_WARMUP if self.warmup is None else self.warmup

    @property
    def states_precision(self) -> bool:
        return bool(self.relative_error or self.absolute_error)

    @property
    def limit(self) -> int:
        """The most steps after warm-up."""
        usual = _MOST_FOR_PRECISION if self.states_precision else _MOST_STEPS
        return self.max_steps or self.steps or max(usual, LEAST_STEPS * self.thin)
