"""The filter design: against plain NumPy and pyshroom, its gradient, and how it scales.

It uses released names alone, so that it can time an earlier version too.
"""

import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import require, side_by_side, timed

import fovbsm_jax as fb

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from reference import reference_filters

BATCH = 32
FREQUENCIES_HZ = fb.bin_frequencies()
solve_one = jax.jit(fb.solve)
solve_batch = jax.jit(jax.vmap(fb.solve, (None, 0)))

_BASS_BINS = 16
"""The gradient's loss leaves these out: their large filters would hide all other bins."""
_CALLS_IN_A_ROW = 5


def _energy(design: object, weights: jax.Array) -> jax.Array:
    filters = solve_batch(design, weights)[:, _BASS_BINS:]
    return jnp.sum(filters.real**2 + filters.imag**2)


@jax.jit
def _problem(array: object, hrtf: object, grid: np.ndarray) -> tuple:
    steering, ears = array.steering(FREQUENCIES_HZ, grid), hrtf.at(FREQUENCIES_HZ, grid)
    return steering, ears, fb.prepare_design(steering, ears, FREQUENCIES_HZ)


def problem(directions: int = 400, batch: int = BATCH) -> tuple:
    """V, h, their design, and a soft mask of its own for each member of a batch."""
    grid = fb.fibonacci_grid(directions)
    views = np.random.default_rng(0).uniform([-60, -30, 20, 20], [60, 30, 90, 80], (batch, 4))
    weights = jax.jit(jax.vmap(lambda view: fb.soft_mask(fb.FieldOfView(*view), grid)))(views)
    return *_problem(fb.load_array("aria5"), fb.load_hrtf(), grid), weights


def _worst_error(filters: jax.Array, wanted: np.ndarray) -> float:
    errors = np.linalg.norm(np.asarray(filters) - wanted, axis=2) / np.linalg.norm(wanted, axis=2)
    return float(errors.max())


def _pyshroom_s(steering: jax.Array, ears: jax.Array, weights: np.ndarray, rounds: int) -> float:
    from shroom.encoders.bsm import calculate_bsm_coefficients

    # pyshroom wants weighted two-sided spectra. Making them is not counted against it.
    two_sided = [
        np.fft.fft(np.fft.irfft(np.transpose(x * weights, (1, 2, 0)))) for x in (steering, ears)
    ]
    peer = timed(lambda: calculate_bsm_coefficients(*two_sided, 16000, use_magls=True), rounds)
    require(np.isfinite(peer.result).all(), "pyshroom's filters are not finite")
    return peer.seconds


def ratios(rounds: int) -> dict:
    """`numpy_speedup`, `numpy_speedup_single`, `gradient_cost` and `design_speedup`."""
    steering, ears, design, weights = problem()
    one, first = weights[0], np.asarray(weights[0], float)
    # NumPy gets its inputs ready in its own types, as our side gets its design.
    in_numpy = (np.ascontiguousarray(x, complex) for x in (steering, ears))
    exact = partial(reference_filters, *in_numpy, frequencies_hz=FREQUENCIES_HZ)
    gradient = jax.jit(jax.value_and_grad(_energy, 1))
    calls = {
        "numpy": lambda: exact(first),
        "single": lambda: solve_one(design, one),
        "forward": lambda: solve_batch(design, weights),
        "gradient": lambda: gradient(design, weights),
    }
    plain, single, forward, backward = side_by_side(calls, 3 * rounds, _CALLS_IN_A_ROW).values()

    error = max(
        _worst_error(single.result, plain.result),
        _worst_error(forward.result[0], plain.result),
        _worst_error(forward.result[-1], exact(np.asarray(weights[-1]))),
    )
    slope = np.asarray(backward.result[1][0], float)
    step = 1e-6 * slope / np.linalg.norm(slope)
    above, below = (np.sum(abs(exact(first + sign * step)[_BASS_BINS:]) ** 2) for sign in (1, -1))
    gradient_error = abs((above - below) / (2 * slope @ step) - 1)
    require(error < 1e-3, f"filters are {error} off the float64 reference")
    require(gradient_error < 1e-2, f"the gradient is {gradient_error} off finite differences")
    pyshroom_s = _pyshroom_s(steering, ears, first, rounds)
    return {
        "numpy_speedup": plain.seconds / (forward.seconds / BATCH),
        "numpy_speedup_single": plain.seconds / single.seconds,
        "gradient_cost": backward.seconds / forward.seconds,
        "design_speedup": pyshroom_s / (forward.seconds / BATCH),
        "design": {
            "numpy_ms": 1e3 * plain.seconds,
            "pyshroom_ms": 1e3 * pyshroom_s,
            "single_ms": 1e3 * single.seconds,
            "batch_ms": 1e3 * forward.seconds,
            "sets_per_s": BATCH / forward.seconds,
            "compile_s": forward.compile_s,
            "gradient_ms": 1e3 * backward.seconds,
            "gradient_compile_s": backward.compile_s,
            "error": error,
            "gradient_error": float(gradient_error),
        },
    }


def details() -> dict:
    """Ten times the batch or the directions, and the share of the machine's matmul rate."""
    sizes = {"base": (400, BATCH), "batch_x10": (400, 10 * BATCH), "directions_x10": (4000, BATCH)}
    scaling, calls = {}, {}
    for name, size in sizes.items():
        *_, design, weights = problem(*size)
        compiled = solve_batch.lower(design, weights).compile()
        memory = compiled.memory_analysis()
        parts = "temp", "argument", "output"
        planned = sum(getattr(memory, f"{part}_size_in_bytes") for part in parts)
        calls[name], scaling[name] = (
            partial(compiled, design, weights),
            {"memory_mb": planned / 1e6},
        )
    timings = side_by_side(calls, 15)
    for name, timing in timings.items():
        scaling[name]["ms"] = 1e3 * timing.seconds
        scaling[name]["times_base"] = timing.seconds / timings["base"].seconds

    square, product = jnp.ones((2048, 2048)), jax.jit(jnp.matmul)
    matmul_rate = 2 * 2048**3 / timed(lambda: product(square, square)).seconds
    # The Gram matrices, one projection in each bin, and one more in each MagLS bin.
    flops = 2 * 400 * (257 * 25 + (2 * 257 - design.crossover_bin) * 4 * 10)
    return {
        "matmul_gflops": matmul_rate / 1e9,
        "design_share_of_matmul_rate": BATCH * flops / timings["base"].seconds / matmul_rate,
        "design_scaling": scaling,
    }
