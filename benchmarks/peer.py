"""The peer: BlackJAX NUTS with window adaptation, compiled, in float64.

On a CPU each core runs one chain, which is faster there than vectorising the chains. The
densities of built-in models use the same two-product traces and the same stencil as torchmmc, and
those of a user's actions the same formula.
"""

import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (JAX's LAPACK, which must be loaded to be limited)
from threadpoolctl import threadpool_limits

os.environ["XLA_FLAGS"] = (
    f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={os.cpu_count()}"
)
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # torch shares the GPU

import blackjax
import jax
import jax.numpy as jnp

jax.config.update("jax_enable_x64", True)

Array = Any


def hermitian(x: Array) -> Array:
    """N² real coordinates, in which the flat measure is that of Hermitian matrices."""
    return (x + x.mT) / 2 + 1j * (x - x.mT) / 2


def dot(a: Array, b: Array) -> Array:
    """Re tr AB†."""
    return jnp.sum(a.real * b.real + a.imag * b.imag, axis=(-2, -1))


def trace(a: Array) -> Array:
    return jnp.trace(a, axis1=-2, axis2=-1).real


def dirac10(n: int, g: float) -> Callable[[Array], Array]:
    def action(phi: Array) -> Array:
        square = phi @ phi
        t1, t2, t3, t4 = trace(phi), dot(phi, phi), dot(square, phi), dot(square, square)
        return 2 * n * (t4 + g * t2) + 2 * g * t1**2 + 8 * t1 * t3 + 6 * t2**2

    return action


def fuzzy_sphere(n: int, b: float, c: float) -> Callable[[Array], Array]:
    spin = (n - 1) / 2
    m = spin - np.arange(n)
    ladder = np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1))
    centre, links = 2 * (spin * (spin + 1) - np.outer(m, m)), np.outer(ladder, ladder)

    def action(phi: Array) -> Array:
        square = phi @ phi
        kinetic = dot(centre * phi, phi) - 2 * dot(links * phi[1:, 1:], phi[:-1, :-1])
        return n * (kinetic + b * dot(phi, phi) + c * dot(square, square))

    return action


def dense_sphere(n: int, b: float, c: float, spins: Array) -> Callable[[Array], Array]:
    def action(phi: Array) -> Array:
        square = phi @ phi
        commutators = [spin @ phi - phi @ spin for spin in spins]
        kinetic = -sum(trace(commutator @ commutator) for commutator in commutators)
        return n * (kinetic + b * trace(square) + c * trace(square @ square))

    return action


def external_field(n: int) -> Callable[[Array], Array]:
    field = np.diag(np.arange(1.0, n + 1) ** 2)

    def action(phi: Array) -> Array:
        square = phi @ phi
        return n * (trace(field @ square) + trace(square @ square) / 4)

    return action


def yang_mills(n: int, count: int) -> Callable[[Array], Array]:
    left, right = np.triu_indices(count, 1)

    def action(x: Array) -> Array:
        halves = x[left] @ x[right]
        commutators = halves - halves.mT.conj()
        return n / 2 * (dot(x, x).sum() + dot(commutators, commutators).sum())

    return action


def sextic_pair(n: int) -> Callable[[Array], Array]:
    def action(x: Array) -> Array:
        cubes, mixed = x @ x @ x, x[0] @ x[1]
        each = dot(x, x) / 2 + dot(cubes, cubes) / 6
        return n * (each.sum() + dot(mixed, mixed) - trace(mixed @ mixed) / 2)

    return action


def source(n: int) -> Callable[[Array], Array]:
    def action(phi: Array) -> Array:
        square, linear = phi @ phi, jnp.diagonal(phi).real @ np.linspace(-1, 1, n)
        return n * (dot(phi, phi) / 2 + dot(square, square) / 4 - linear)

    return action


def quarks(n: int) -> Callable[[Array], Array]:
    constant = (np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0)) / 4 + 0.5j * np.eye(n)
    return lambda phi: n * trace(phi @ phi) / 2 - 4 * jnp.linalg.slogdet(phi + constant)[1]


def plane_wave(n: int) -> Callable[[Array], Array]:
    def action(x: Array) -> Array:
        total = trace(1j * x[0] @ (x[1] @ x[2] - x[2] @ x[1]))
        for a in range(6):
            total += (1 if a < 3 else 0.25) * trace(x[a] @ x[a])
            for b in range(a):
                commutator = x[a] @ x[b] - x[b] @ x[a]
                total -= trace(commutator @ commutator) / 2
        return n * total

    return action


def vector(n: int) -> Callable[[Array], Array]:
    def action(x: Array) -> Array:
        r = jnp.einsum("aij,ajk->ik", x, x)
        return n * trace(r / 2 + r @ r / 8) + n**2 * jnp.sqrt(1 + trace(r) / n)

    return action


def born_infeld(n: int) -> Callable[[Array], Array]:
    def action(x: Array) -> Array:
        strengths = jnp.linalg.eigvalsh(1j * (x[0] @ x[1] - x[1] @ x[0]))
        return n * (dot(x, x).sum() / 2 + jnp.sqrt(1 + strengths**2).sum())

    return action


def plaquette(n: int) -> Callable[[Array], Array]:
    def action(x: Array) -> Array:
        u, v = (jax.scipy.linalg.expm(1j * each) for each in x)
        return n * (2 * dot(x, x).sum() - dot(u @ v, v @ u))

    return action


def singular(n: int) -> Callable[[Array], Array]:
    def action(x: Array) -> Array:
        values = jnp.linalg.svdvals(x[0] + 1j * x[1])
        return n * (dot(x, x).sum() / 2 + ((1 + values**2) ** 1.5).sum() / 3)

    return action


def scalars(n: int) -> Callable[[Array], Array]:
    def action(x: Array) -> Array:
        r = (x @ x).sum(0)
        factor = jnp.linalg.cholesky(r + np.eye(n))
        return n * (trace(r) / 2 + 2 * jnp.log(jnp.diagonal(factor).real).sum())

    return action


def resolvent(n: int) -> Callable[[Array], Array]:
    def action(x: Array) -> Array:
        solved = jnp.linalg.solve(x[0] @ x[0] + np.eye(n), x[1])
        return n * (dot(x, x).sum() / 2 + trace(x[1] @ solved))

    return action


def necklace(n: int) -> Callable[[Array], Array]:
    def action(x: Array) -> Array:
        links, square = x @ jnp.roll(x, -1, 0), x @ x
        each = dot(x, x) / 2 + dot(square, square) / 4 + trace(links @ links / 8 - links / 5)
        return n * each.sum()

    return action


def liouville(n: int) -> Callable[[Array], Array]:
    def action(x: Array) -> Array:
        return n * (dot(x, x).sum() / 2 + trace(jax.scipy.linalg.expm(x[0] / 2) @ x[1] @ x[1]))

    return action


def membrane(n: int) -> Callable[[Array], Array]:
    def action(x: Array) -> Array:
        values, vectors = jnp.linalg.eigh((x @ x).sum(0))
        root = (vectors * jnp.sqrt(1 + values)) @ vectors.conj().T
        return n * (dot(x, x).sum() / 2 + trace(root @ x[0] @ x[0]))

    return action


def susy_yang_mills(n: int, mass: float) -> Callable[[Array], Array]:
    """The identity's two zero modes get a 1, which leaves the determinant on traceless matrices."""
    one, spin = np.eye(n), np.array([[[0, 1j], [1j, 0]], [[0, 1], [-1, 0]], [[1j, 0], [0, -1j]]])
    spin = np.concatenate([spin, np.eye(2)[None]])
    zero_modes = np.kron(np.eye(2), np.outer(one, one) / n)

    def action(x: Array) -> Array:
        products = x[:, None] @ x
        commutators = products - products.transpose(1, 0, 2, 3)
        bosonic = n * (mass * dot(x, x).sum() / 2 + dot(commutators, commutators).sum() / 4)
        parts = [
            jnp.kron(s, jnp.kron(m, one) - jnp.kron(one, m.T)) for s, m in zip(spin, x, strict=True)
        ]
        return bosonic - jnp.linalg.slogdet(sum(parts) + zero_modes)[1]

    return action


def nuts(
    action: Callable[[Array], Array],
    start: Array,
    warmup: int,
    draws: int,
    platform: str,
    traceless: bool,
    chains: int | None = None,
) -> tuple[dict[str, Array], float]:
    """Series (chains, draws) and the seconds of sampling, without compiling and warm-up.

    So many `chains` are vectorised on one device. Without a number, each device runs one.
    """
    n = start.shape[-1]

    def physical(x: Array) -> Array:
        """A trace that the model lacks gets a Gaussian, as in torchmmc."""
        return hermitian(x - trace(x)[..., None, None] * np.eye(n) / n if traceless else x)

    def trace_energy(x: Array) -> Array:
        return (trace(x) ** 2).sum() / 2 if traceless else 0

    def log_density(x: Array) -> Array:
        return -action(physical(x)) - trace_energy(x)

    def measure(state: Any) -> dict[str, Array]:
        phi = physical(state.position)
        square = phi @ phi
        return {
            "action": (-state.logdensity - trace_energy(state.position)) / n**2,
            "m1": trace(phi).mean() / n,
            "abs_m1": jnp.abs(trace(phi)).mean() / n,
            "m2": dot(phi, phi).mean() / n,
            "m4": dot(square, square).mean() / n,
        }

    def scattered(key: Array) -> Array:
        return start + 0.1 * jax.random.normal(key, start.shape) / n**0.5

    return _nuts(log_density, measure, scattered, warmup, draws, platform, chains)


def nuts_for(make: Callable[[], Callable[[Array], Array]], *job: Any) -> tuple[Any, float]:
    """`nuts` for an action that is made here, so that the call can go to another process."""
    with threadpool_limits(1, "blas"):  # each of its chains has a core already
        return nuts(make(), *job)


def bfss(
    n: int,
    count: int,
    sites: int,
    warmup: int,
    draws: int,
    platform: str,
    chains: int | None = None,
) -> tuple[dict[str, Array], float]:
    """The lattice action at T = 1, with the forward derivative. It returns what `nuts` does."""
    (left, right), (i, j) = np.triu_indices(count, 1), np.triu_indices(n, 1)

    def parts(position: dict[str, Array]) -> tuple[Array, Array]:
        x = position["x"]
        x = hermitian(x - trace(x)[..., None, None] * np.eye(n) / n)
        # With a third batch axis for the chains, XLA's compiler aborts.
        halves = x[:, left].reshape(-1, n, n) @ x[:, right].reshape(-1, n, n)
        commutators = halves - halves.mT.conj()
        return x, n / 2 * dot(commutators, commutators).sum() / sites

    def log_density(position: dict[str, Array]) -> Array:
        (x, potential), angles = parts(position), position["angles"]
        link = jnp.exp(1j * (angles[:, None] - angles) / sites)
        dx = link * jnp.roll(x, -1, 0) - x
        repulsion = jnp.log(jnp.sin((angles[i] - angles[j]) / 2) ** 2).sum()
        free = (trace(position["x"]) ** 2).sum() + angles.sum() ** 2  # they get Gaussians
        return repulsion - n * sites * dot(dx, dx).sum() / 2 - potential - free / 2

    def measure(state: Any) -> dict[str, Array]:
        x, potential = parts(state.position)
        loop = jnp.abs(jnp.exp(1j * state.position["angles"]).mean())
        return {
            "energy": 3 * potential / n**2,
            "extent": dot(x, x).sum() / (n * sites),
            "polyakov": loop,
        }

    def start(key: Array) -> dict[str, Array]:
        static = jax.random.normal(key, (count, n, n)) / (2 * n**0.5)
        return {"x": jnp.tile(static, (sites, 1, 1, 1)), "angles": jnp.linspace(-1.2, 1.2, n)}

    return _nuts(log_density, measure, start, warmup, draws, platform, chains)


def _nuts(
    log_density: Callable[[Array], Array],
    measure: Callable[[Any], dict[str, Array]],
    start: Callable[[Array], Array],
    warmup: int,
    draws: int,
    platform: str,
    chains: int | None,
) -> tuple[dict[str, Array], float]:
    devices = jax.devices(platform)

    def batched(function: Callable[..., Any]) -> Any:
        return jax.jit(jax.vmap(function)) if chains else jax.pmap(function, devices=devices)

    def adapt(key: Array) -> Any:
        noise_key, key = jax.random.split(key)
        nothing = blackjax.adaptation.base.get_filter_adapt_info_fn()
        window = blackjax.window_adaptation(blackjax.nuts, log_density, adaptation_info_fn=nothing)
        return tuple(window.run(key, start(noise_key), num_steps=warmup)[0])

    def sample(key: Array, state: Any, parameters: dict[str, Array]) -> dict[str, Array]:
        kernel = blackjax.nuts(log_density, **parameters)

        def step(state: Any, key: Array) -> tuple[Any, dict[str, Array]]:
            state, _ = kernel.step(key, state)
            return state, measure(state)

        return jax.lax.scan(step, state, jax.random.split(key, draws))[1]

    adapt_keys, sample_keys = jax.random.split(jax.random.key(0), (2, chains or len(devices)))
    state, parameters = jax.block_until_ready(batched(adapt)(adapt_keys))
    arguments = (sample_keys, state, parameters)
    compiled = batched(sample).lower(*arguments).compile()
    begun = time.perf_counter()
    series = jax.block_until_ready(compiled(*arguments))
    seconds = time.perf_counter() - begun
    return {name: np.asarray(values) for name, values in series.items()}, seconds
