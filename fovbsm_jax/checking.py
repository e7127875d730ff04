"""`fovbsm check`: whether this machine computes what float64 does, and how fast it trains."""

import functools
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from fovbsm_jax.acoustics.arrays import BUILT_IN
from fovbsm_jax.acoustics.directions import fibonacci_grid
from fovbsm_jax.acoustics.numerics import power
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.acoustics.steering import SPEED_OF_SOUND
from fovbsm_jax.acoustics.stft import bin_frequencies
from fovbsm_jax.compiling import tuned_jit
from fovbsm_jax.filters.apply import convolve, reproduced_hrtf
from fovbsm_jax.filters.masks import FieldOfView, soft_mask
from fovbsm_jax.filters.rig import Sources, prepare_rig
from fovbsm_jax.filters.solve import Design, Magls, prepare_design, solve
from fovbsm_jax.io.audio import default_speech_path
from fovbsm_jax.io.hrtf import load_hrtf
from fovbsm_jax.methods.beam.render import render_beam
from fovbsm_jax.methods.model import load_model
from fovbsm_jax.rendering.offline import Renderer
from fovbsm_jax.rendering.stream_renderer import StreamRenderer
from fovbsm_jax.simulation.generate import generate_dataset
from fovbsm_jax.simulation.recipe import DatasetRecipe
from fovbsm_jax.simulation.rooms import Room
from fovbsm_jax.simulation.sources import read_speech
from fovbsm_jax.training.api import make_job
from fovbsm_jax.training.cluster import warn_of_idle_devices
from fovbsm_jax.training.loop import Run, RunControls
from fovbsm_jax.training.recipe import load_training_recipe
from fovbsm_jax.training.sharding import distribute, summed_over_shares

# The same programs in float32 on JAX's devices and in float64 on the host, and how they differ.
#
# This finds what a device or its compiler gets wrong. That the programs themselves are right is for
# the test suite, which has references of its own.

ARRAY, RATE_HZ = "aria5", 16000
MANTISSA_BITS = {"tensorfloat32": 10, "bfloat16": 7}
"""What the matrix products of a GPU and of a TPU keep by default, of float32's 23."""
_TALKER, _NEARNESS = np.array([[0.8, 0.6, 0.0]]), np.array([1.0])
_HEAD_DEG = (20.0, -10.0, 5.0)
_VIEWS = 8
_HASTY = "jax_disable_most_optimizations"

Results = dict[str, Any]


class Probe(NamedTuple):
    """A program, and the most error that each of its results may have, in dB of that result."""

    name: str
    run: Callable[[], Results]
    limits_db: dict[str, float]


@functools.cache
def _recording() -> np.ndarray:
    """A second of a talker 1 m away in free field, over noise 30 dB down, as (mic, sample)."""
    speech = read_speech(default_speech_path(), RATE_HZ, RATE_HZ, 0.5)
    paths_m = np.linalg.norm(_TALKER / _NEARNESS - BUILT_IN[ARRAY].positions_m, axis=1)[:, None]
    cycles = paths_m / SPEED_OF_SOUND * np.fft.rfftfreq(len(speech), 1 / RATE_HZ)
    heard = np.fft.irfft(np.fft.rfft(speech) * np.exp(-2j * np.pi * cycles) / paths_m)
    noise = np.random.default_rng(0).normal(size=heard.shape) * 10 ** (-30 / 20)
    return (0.05 * (heard / heard.std() + noise)).astype(np.float32)


def _solve(magls: Magls) -> Results:
    """One design, and a batch that the devices share. XLA gets other products for each."""
    frequencies_hz, grid = bin_frequencies(RATE_HZ), fibonacci_grid()

    @tuned_jit
    def prepare(hrtf: Responses) -> tuple[Design, jax.Array]:
        steering = BUILT_IN[ARRAY].steering(frequencies_hz, grid)
        ears = hrtf.at(frequencies_hz, grid)
        return prepare_design(steering, ears, frequencies_hz, magls=magls), steering[..., ::20]

    # The same views on any number of devices, since some are far worse conditioned than others.
    views = np.random.default_rng(0).uniform((-60, -20, 20, 20), (60, 20, 70, 50), (_VIEWS, 4))
    views = np.resize(views, (-(-_VIEWS // jax.device_count()) * jax.device_count(), 4))
    prepared = prepare(load_hrtf())
    if jnp.result_type(float) == jnp.float64:  # The reference, on one device.
        summed = tuned_jit(_gradient)(prepared, views)
    else:
        sharded = tuned_jit(functools.partial(summed_over_shares, _gradient))
        summed = sharded(distribute(prepared), distribute(views, split=True))
    return {"responses": tuned_jit(_responses)(prepared, views[0]), "sharded gradient": summed}


def _responses(prepared: tuple[Design, jax.Array], view: jax.Array) -> jax.Array:
    """At low frequencies very different filters sound the same, so what is heard is compared."""
    design, steering = prepared
    return reproduced_hrtf(solve(design, soft_mask(FieldOfView(*view), fibonacci_grid())), steering)


def _gradient(prepared: tuple[Design, jax.Array], views: jax.Array) -> jax.Array:
    def energy(shift: jax.Array) -> jax.Array:
        return power(jax.vmap(_responses, (None, 0))(prepared, views + shift)).sum()

    return jax.grad(energy)(jnp.zeros(4))


def _with_gradient(render: Callable[..., jax.Array], *arguments: Any) -> Results:
    """The audio, and the gradient of its energy in the first argument."""

    def energy(*arguments: Any) -> tuple[jax.Array, jax.Array]:
        audio = render(*arguments)
        return jnp.sum(audio**2), audio

    gradient, audio = tuned_jit(jax.grad(energy, has_aux=True))(*arguments)
    return {"audio": audio, "gradient": gradient}


def _convolve() -> Results:
    filters = np.random.default_rng(0).normal(size=(257, 2, 5, 2)) @ [1, 1j]
    return _with_gradient(convolve, filters, _recording().astype(float))


def _beam() -> Results:
    """The gradient is in the shipped weights."""
    rig = prepare_rig(BUILT_IN[ARRAY], load_hrtf(), RATE_HZ, near_field=True)
    network = jax.tree.map(lambda x: jnp.asarray(x, float), load_model("beam").network)
    talker = Sources(jnp.asarray(_TALKER), jnp.asarray(_NEARNESS), jnp.ones((1, 1)))
    return _with_gradient(render_beam, network, rig, _recording(), talker)


def _offline(method: str) -> Results:
    renderer = Renderer(method, ARRAY, rate_hz=RATE_HZ, check_microphones=False)
    return {"audio": renderer.render(_recording(), head_deg=_HEAD_DEG).binaural}


def _stream(method: str) -> Results:
    renderer = StreamRenderer(method, ARRAY, rate_hz=RATE_HZ, check_microphones=False)
    return {"audio": renderer.process(_recording(), _HEAD_DEG)}


def probes(method: str) -> list[Probe]:
    """Everything that is compared. `method` is the one that renders a file and a stream.

    A limit lies between a CPU's error and that with tensorfloat32 products, where there are any.
    """
    chain = {"responses": -80.0, "sharded gradient": -55.0}
    parallel = {"responses": -80.0, "sharded gradient": -95.0}
    return [
        Probe("solve, chain", functools.partial(_solve, "chain"), chain),
        Probe("solve, parallel", functools.partial(_solve, "parallel"), parallel),
        Probe("convolve", _convolve, {"audio": -100.0, "gradient": -100.0}),
        Probe("render_beam", _beam, {"audio": -70.0, "gradient": -55.0}),
        Probe(f"{method}, offline", functools.partial(_offline, method), {"audio": -60.0}),
        Probe(f"{method}, stream", functools.partial(_stream, method), {"audio": -60.0}),
    ]


def reference(probe: Probe) -> Results:
    """The probe's results in float64 on the host. Optimising that code would double the time."""
    before = {name: x for name, x in jax.config.values.items() if name == _HASTY}
    for name in before:  # Not every version of JAX has it.
        jax.config.update(name, True)
    try:
        with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
            return jax.device_get(probe.run())
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def error_db(found: Any, expected: Any) -> float:
    """The norm of the error over that of what was expected. NaN if either is not finite."""
    found, expected = (
        np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)]) for tree in (found, expected)
    )
    with np.errstate(all="ignore"):
        return float(20 * np.log10(np.linalg.norm(found - expected) / np.linalg.norm(expected)))


@contextmanager
def rounded_products(bits: int) -> Iterator[None]:
    """Round the operands of every float32 matrix product to a mantissa of so many bits.

    That is what an accelerator does that ignores our requests for full precision. A CPU has no
    such mode, so the rounding is traced into each program.
    """
    product = jax.lax.dot_general_p.bind

    def rounded(x: jax.Array) -> jax.Array:
        if x.dtype == jnp.complex64:
            return jax.lax.complex(rounded(x.real), rounded(x.imag))
        return jax.lax.reduce_precision(x, 8, bits) if x.dtype == jnp.float32 else x

    def bind(*operands: jax.Array, **parameters: Any) -> jax.Array:
        return product(*map(rounded, operands), **parameters)

    jax.clear_caches()
    try:
        with mock.patch.object(jax.lax.dot_general_p, "bind", bind):
            yield
    finally:
        jax.clear_caches()


# A few real training steps, on scenes simulated for them, and what they cost.

STEPS, _TIMED_STEPS = 12, 8
"""The first step compiles, and the last ones wait for no input, so those between are timed."""
_SCENES = 4
_ROOM = Room((5.0, 4.0, 3.0), 0.15, (2.0, 1.9, 1.4))


class Training(NamedTuple):
    """What the steps showed."""

    finite_steps: int
    weights_moved: bool
    copies_agree: bool
    """Whether every device ends with the very same weights."""
    step_s: float
    waiting_share: float


def _simulate(folder: Path, duration_s: float) -> Path:
    speech = default_speech_path()
    for speaker in ("1", "2"):  # One for each split.
        (folder / "speech" / speaker).mkdir(parents=True)
        shutil.copy(speech, folder / "speech" / speaker)
    recipe = DatasetRecipe(
        train=_SCENES,
        validation=1,
        test=0,
        duration_s=duration_s,
        rooms=(_ROOM,),
        distance_m=(0.5, 1.5),
    )
    generate_dataset(recipe, folder / "speech", folder / "scenes")
    return folder / "scenes"


def _copies_agree(weight: jax.Array) -> bool:
    first, *others = (np.asarray(shard.data) for shard in weight.addressable_shards)
    return all(np.array_equal(first, other) for other in others)


def train_briefly(recipe: str, batch_size: int) -> Training:
    """Train by a recipe as `fovbsm train` does, through the solve from the start."""
    warn_of_idle_devices()
    keys = {"batch_size": batch_size, "doa_only_epochs": 0, "summaries": 0, "train_scenes": None}
    marks: list[tuple[float, float]] = []

    def mark(*_: object) -> None:
        marks.append((time.perf_counter(), run.progress.waited_s))

    with tempfile.TemporaryDirectory(prefix="fovbsm-check-") as temporary:
        duration_s = load_training_recipe(recipe).crop_s or DatasetRecipe.duration_s
        scenes = _simulate(Path(temporary), duration_s)
        # The same scenes over and over make an epoch that outlasts the steps.
        data = [scenes] * (1 + STEPS * batch_size // _SCENES)
        job = make_job(None, data, Path(temporary, "run"), recipe, keys)
        run = Run(job, RunControls(stop_after=STEPS, on_progress=mark))
        before = jax.device_get(run.state.weights)
        run.train()
    elapsed_s, waited_s = np.subtract(marks[_TIMED_STEPS], marks[0])
    weights = run.state.weights
    return Training(
        finite_steps=int(run.progress.sums.get("steps", 0)),
        weights_moved=any(not np.array_equal(weights[key], x) for key, x in before.items()),
        copies_agree=all(map(_copies_agree, weights.values())),
        step_s=elapsed_s / _TIMED_STEPS,
        waiting_share=waited_s / elapsed_s,
    )


def peak_memory() -> str:
    """The most that has been in use, on the fullest device and on the host, where that is known."""
    parts, statistics = [], [device.memory_stats() or {} for device in jax.local_devices()]
    fullest = max(statistics, key=lambda device: device.get("peak_bytes_in_use", 0))
    if peak := fullest.get("peak_bytes_in_use"):
        limit = f" of {fullest['bytes_limit'] / 1e9:.1f}" if fullest.get("bytes_limit") else ""
        parts.append(f"{peak / 1e9:.2f}{limit} GB on the fullest device")
    if sys.platform != "win32":
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        parts.append(
            f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9:.2f} GB on the host"
        )
    return ", ".join(parts) or "not known"
