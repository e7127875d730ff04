"""`fovbsm check`."""

import functools
import importlib.metadata
import os
import platform
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from fovbsm_jax import __version__
from fovbsm_jax.errors import InputError

if TYPE_CHECKING:
    from fovbsm_jax.checking import Probe

_PACKAGES = ("jax", "jaxlib", "flax", "optax", "numpy")
_VARIABLES = (
    "XLA_FLAGS",
    "JAX_PLATFORMS",
    "JAX_STREAM_DEFAULT_MATMUL_PRECISION",
    "NVIDIA_TF32_OVERRIDE",
)
_SCENES_PER_DEVICE = 4

Findings = Iterator[tuple[str, bool | None]]
"""Lines of the report, and whether each passes. None is for a figure that has no limit."""


@dataclass(frozen=True)
class Options:
    """Compare this machine with float64, and take a few training steps. Exits with 1 on a failure.

    It needs no data, and its output can be pasted into a bug report.
    """

    method: str | None = None
    """The method that renders a file and a stream. The default is that of streams."""
    recipe: str = "compact"
    """The training recipe whose steps are timed: a name or a file."""
    batch_size: int | None = None
    """The scenes in a step. The default is four for each device."""
    round_products: Literal["tensorfloat32", "bfloat16"] | None = None
    """Round the operands of every matrix product in the comparisons, to see them fail."""


def _machine() -> Iterator[str]:
    import jax

    yield f"fovbsm-jax {__version__}, Python {platform.python_version()}, {platform.platform()}"
    yield ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _PACKAGES)
    kinds = Counter(device.device_kind for device in jax.devices())
    driver = " ".join(jax.devices()[0].client.platform_version.split())
    yield f"Devices: {', '.join(f'{n} × {kind}' for kind, n in kinds.items())} ({driver})"
    yield from (f"{name}={os.environ[name]}" for name in _VARIABLES if name in os.environ)


def _compared(probe: "Probe") -> Findings:
    from fovbsm_jax.checking import error_db, reference

    found, expected = probe.run(), reference(probe)
    for name, limit_db in probe.limits_db.items():
        error = error_db(found[name], expected[name])
        yield (
            f"{probe.name + ': ' + name:44}{error:7.1f} dB (limit {limit_db:.0f})",
            error <= limit_db,
        )


def _trained(recipe: str, batch_size: int) -> Findings:
    from fovbsm_jax.checking import STEPS, peak_memory, train_briefly

    found = train_briefly(recipe, batch_size)
    yield f"{found.finite_steps} of {STEPS} steps are finite", found.finite_steps == STEPS
    yield "the weights change", found.weights_moved
    yield "every device has the same weights", found.copies_agree
    yield (
        f"step: {1000 * found.step_s:.0f} ms, {batch_size / found.step_s:.1f} scenes a second",
        None,
    )
    yield f"waiting for input: {found.waiting_share:.1%} of the time", None
    yield f"peak memory: {peak_memory()}", None


def _report(name: str, findings: Callable[[], Findings]) -> int:
    """Print each finding, and count the failures. A crash is one, and the other checks go on."""
    failures = 0
    try:
        for line, passed in findings():
            print(f"  {'' if passed is None else 'ok' if passed else 'FAIL':6}{line}", flush=True)
            failures += passed is False
    except Exception:
        print(f"  FAIL  {name} raised:\n{traceback.format_exc(-3)}", flush=True)
        failures += 1
    return failures


def run(options: Options) -> int:
    """Print the report as it comes."""
    import jax

    from fovbsm_jax.checking import MANTISSA_BITS, probes, rounded_products
    from fovbsm_jax.methods.registry import STREAM_DEFAULT, choose_method
    from fovbsm_jax.training.recipe import load_training_recipe

    method, devices = options.method or STREAM_DEFAULT, jax.device_count()
    batch_size = _SCENES_PER_DEVICE * devices if options.batch_size is None else options.batch_size
    if batch_size < 1 or batch_size % devices:
        raise InputError(f"--batch-size {batch_size}: give a positive multiple of {devices}.")
    if jax.config.values["jax_enable_x64"]:
        raise InputError("JAX_ENABLE_X64 is on, so there is no float32 to check. Unset it.")
    if (platforms := jax.config.values["jax_platforms"]) and "cpu" not in platforms:
        raise InputError(f"float64 needs the host too: set JAX_PLATFORMS={platforms},cpu")
    choose_method(method)
    load_training_recipe(options.recipe)

    print(*_machine(), sep="\n")
    rounding = options.round_products
    print(f"\nError against float64 on the host{f', in {rounding} products' if rounding else ''}")
    with rounded_products(MANTISSA_BITS[rounding]) if rounding else nullcontext():
        failures = sum(_report(x.name, functools.partial(_compared, x)) for x in probes(method))
    print(f"\nTraining by {options.recipe} with a batch of {batch_size}", flush=True)
    failures += _report("training", functools.partial(_trained, options.recipe, batch_size))
    print(f"\n{failures} FAILED" if failures else "\nAll checks passed.")
    return int(failures > 0)
