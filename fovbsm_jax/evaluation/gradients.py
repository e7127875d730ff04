"""A check of reverse-mode gradients against finite differences, in float64."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fovbsm_jax.errors import InputError

_STEPS = (1e-6, 1e-5, 1e-7, 1e-4, 1e-8)
_ROUNDING = 1e-15


def _is_inexact(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", None)
    return (
        isinstance(leaf, float | complex) if dtype is None else jnp.issubdtype(dtype, jnp.inexact)
    )


def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise InputError(
            "gradients are checked on the CPU, which JAX was told to leave out. Add cpu to "
            "JAX_PLATFORMS."
        ) from error


def _widened(leaf: Any) -> Any:
    """The leaf in 64 bits. It leaves its device first, since a TPU has no such types."""
    if isinstance(leaf, jax.Array):
        leaf = jax.device_put(leaf, _cpu())
    if not _is_inexact(leaf):
        return leaf
    wide = jnp.complex128 if jnp.iscomplexobj(leaf) else jnp.float64
    return leaf.astype(wide) if isinstance(leaf, np.ndarray) else jnp.asarray(leaf, wide)


def _noise(random: np.random.Generator, like: Any) -> np.ndarray:
    real, imaginary = random.normal(size=(2, *jnp.shape(like)))
    return real + 1j * imaginary if jnp.iscomplexobj(like) else real


def _as_scalar(output: Any, seed: int) -> jax.Array:
    """A random mixture of all outputs, the same at every call."""
    leaves, random = list(filter(_is_inexact, jax.tree.leaves(output))), np.random.default_rng(seed)
    if not leaves or any(jnp.finfo(jnp.result_type(x)).bits < 64 for x in leaves):
        raise InputError(
            "the function must return float64 or complex128 values when it is given them. Pass the "
            "float32 arrays that it uses as further arguments, and leave them out of `argnums`."
        )
    return sum(jnp.sum(x * _noise(random, x)).real for x in leaves)  # type: ignore[return-value]


def _disagreement(
    along: Callable[[float], float], slope: float, tolerance: float
) -> tuple[float, float]:
    """The least relative error over the steps, and the central difference that gave it."""
    tries = []
    for step in _STEPS:
        ahead, behind = along(step), along(-step)
        difference = (ahead - behind) / (2 * step)
        # A slope too small for the difference to resolve is judged against the rounding error.
        floor = _ROUNDING * max(abs(ahead), abs(behind)) / _STEPS[0] / tolerance
        error = abs(slope - difference) / max(abs(slope), abs(difference), floor, 1e-300)
        tries.append((error if np.isfinite(error) else np.inf, difference))
        if error <= tolerance:
            break
    return min(tries)


def check_gradients(
    function: Callable[..., Any],
    *args: Any,
    argnums: int | Sequence[int] | None = None,
    tolerance: float = 1e-4,
    directions: int = 2,
    seed: int = 0,
) -> dict[str, float]:
    """Compare `jax.grad` of `function(*args)` with central differences, leaf by leaf.

    The check runs on the CPU, with float64 on for this call only.

    Args:
        function: Takes and returns any pytrees, real or complex.
        *args: Its arguments. All that are floating-point are widened to 64 bits.
        argnums: Which arguments to check. The default is all.
        tolerance: The largest relative error that passes.
        directions: Along how many random directions each leaf is checked.
        seed: Draws those directions.

    Returns:
        Each leaf's largest relative error, under its path.

    Raises:
        AssertionError: If an error is above `tolerance`. It names the leaves and both slopes.

    Example:
        >>> import jax.numpy as jnp
        >>> import fovbsm_jax as fb
        >>> errors = fb.check_gradients(lambda p: jnp.sin(p["x"]), {"x": 0.3})
        >>> errors["args[0]['x']"] < 1e-8
        True
    """
    chosen = range(len(args)) if argnums is None else np.atleast_1d(argnums).tolist()
    with jax.enable_x64(True), jax.default_device(_cpu()):
        named, tree = jax.tree.flatten_with_path(jax.tree.map(_widened, args))
        leaves = [leaf for _, leaf in named]
        point = {
            k: jnp.asarray(leaf)
            for k, (path, leaf) in enumerate(named)
            if path[0].idx in chosen and _is_inexact(leaf) and leaf.size
        }
        if not point or directions < 1 or not tolerance > 0:
            raise InputError(
                "there is nothing to check. Give an argument in `argnums` that holds floats (1.0, "
                "not 1), at least one direction and a tolerance above 0."
            )

        def scalar(changed: dict[int, Any]) -> jax.Array:
            current = [changed.get(k, leaf) for k, leaf in enumerate(leaves)]
            return _as_scalar(function(*jax.tree.unflatten(tree, current)), seed)

        gradients, random = jax.grad(scalar)(point), np.random.default_rng([seed, 1])

        def probe(k: int) -> tuple[float, float, float]:
            way = _noise(random, point[k]) * (np.abs(point[k]).max() or 1)
            slope = float(np.sum(np.asarray(gradients[k]) * way).real)
            error, difference = _disagreement(
                lambda step: float(scalar(point | {k: point[k] + step * way})), slope, tolerance
            )
            return error, slope, difference

        worst = {
            f"args{jax.tree_util.keystr(named[k][0])}": max(probe(k) for _ in range(directions))
            for k in point
        }
    if wrong := [
        f"  {name}: autodiff gives {slope:.6g} and differences {difference:.6g} (error {error:.1e})"
        for name, (error, slope, difference) in worst.items()
        if error > tolerance
    ]:
        advice = "Look for a wrong custom rule, a stop_gradient, a kink here, or float32 inside."
        raise AssertionError("\n".join(["gradients disagree with differences:", *wrong, advice]))
    return {name: error for name, (error, _, _) in worst.items()}
