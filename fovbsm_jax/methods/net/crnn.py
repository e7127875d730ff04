"""FoV-BSM-Net's CRNN (the paper's Fig. 2): its input, residual blocks, a BiGRU and three heads."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Complex, Float

from fovbsm_jax.acoustics.directions import angles_deg
from fovbsm_jax.acoustics.numerics import cos_sin, einsum, power, safe_angle, unit_peak
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.masks import FieldOfView

# The network's input: normalised log magnitudes (NLMS) and phase differences (NIPD).
#
# The `compact` preset, which the paper does not have, turns the phase differences into
# cross-correlations. For microphones m and n, and the lag τ,
#
#     R(τ) = Σ w·cos(φₘ - φₙ + ωτ) / Σ w,
#
# summed over the frames of one step in time and over a band of frequencies. That is GCC-PHAT with a
# weight w for each point. There are three of them: two weighted towards onsets, which are mostly
# direct sound, and one even. The CRNN then reads a small image in which direction is a shift.

_FLOOR = 1e-12
# These constants are empirical, and the shipped `net` was trained with them. Levels are the
# paper's normalised log magnitudes, so their unit is the recording's standard deviation.
_PAST_FRAMES = 4
"""An onset is a rise over the loudest of these frames: the last 64 ms."""
_RISE_SLOPE, _RISE_OFFSET = 3.5, 3.4
"""The gate on a rise is half open at about one deviation, and nearly shut for a steady level."""
_LOUDNESS_SLOPE, _LOUDEST = 0.8, 4
"""A point counts e^0.8 times more for each deviation of level, up to this many over the mean."""
_BAND_SPLIT = 0.3
"""Onsets are correlated apart below and above this share of the band, which is 2.4 kHz."""

_LEAST_WEIGHT = 1e-3
"""Added to each Σ w, so that silence gives correlations of zero."""
_GROUP_FRAMES = 8
"""So many frames are added in one fused pass over the sums."""


def salsa_features(
    spectra: Complex[Array, "mic frame bin"],
) -> tuple[Float[Array, "feature frame bin"], Bool[Array, "frame bin"]]:
    """M log magnitudes (Eq. 12), then M-1 phase differences (Eq. 13), and where there is signal.

    Unlike the paper, we leave out points 120 dB below the peak, such as digital silence or the
    band that a low rate lacks: they are zero here and do not enter the mean and deviation.
    """
    spectra = unit_peak(spectra)
    powers = power(spectra)
    live = jnp.max(powers, 0) > _FLOOR
    count = jnp.maximum(jnp.sum(live), 1)

    def mean(values: Array) -> Array:
        return jnp.sum(values * live[None], (1, 2), keepdims=True) / count

    levels = jnp.log(powers + _FLOOR / 100) / 2
    levels -= mean(levels)
    levels /= jnp.sqrt(mean(levels**2) + 1e-8)
    phases = safe_angle(1e6 * spectra[1:] * jnp.conj(spectra[:1])) / jnp.pi
    return jnp.concatenate([levels, phases]) * live[None], live


def _lag_channels(mics: int) -> int:
    """Three correlations for each pair of microphones, the step's weight, and the lag itself."""
    return 3 * math.comb(mics, 2) + 2


def _onset_weights(levels: Float[Array, "mic frame bin"]) -> Float[Array, "frame bin"]:
    """High where the microphones' mean level is loud and has just risen."""
    level = sum(levels[1:], levels[0]) / len(levels)
    padded = jnp.pad(level, ((_PAST_FRAMES, 0), (0, 0)), "edge")
    before = padded[: len(level)]
    for shift in range(1, _PAST_FRAMES):
        before = jnp.maximum(before, padded[shift : shift + len(level)])
    gate = jax.nn.sigmoid(_RISE_SLOPE * (level - before) - _RISE_OFFSET)
    loudness = jnp.exp(_LOUDNESS_SLOPE * jnp.minimum(level, _LOUDEST))
    return gate**2 * loudness


def _in_steps(
    values: Float[Array, "n all_frames bin"], steps: int
) -> Float[Array, "n step group frame bin"]:
    """The frames dealt to `steps` equal parts in time, with zeros after the last."""
    count, frames, bins = values.shape
    padded = jnp.pad(values, ((0, 0), (0, -frames % (steps * _GROUP_FRAMES)), (0, 0)))
    return padded.reshape(count, steps, -1, _GROUP_FRAMES, bins)


def _packed_cross_spectra(
    phases: Float[Array, "mic step group frame bin"],
    weights: Float[Array, "weighting step group frame bin"],
) -> Float[Array, "weighting mic mic step bin"]:
    """Σ w·(cos + sin)(φₘ - φₙ) over each step's frames.

    That is the real plus the imaginary part of the pair's cross-spectrum. The pair the other way
    round holds their difference, so one real matrix stands for the complex one.
    """
    mics, steps, groups, _, bins = phases.shape
    all_cos, all_sin = cos_sin(phases)

    def add_group(total: Array, group: Array) -> tuple[Array, None]:
        for frame in range(_GROUP_FRAMES):
            weight, cos, sin = (x[:, :, group, frame] for x in (weights, all_cos, all_sin))
            packed = (cos + sin)[:, None] * cos[None] + (sin - cos)[:, None] * sin[None]
            total += weight[:, None, None] * packed[None]
        return total, None

    empty = jnp.zeros((len(weights), mics, mics, steps, bins), all_cos.dtype)
    return jax.lax.scan(add_group, empty, jnp.arange(groups))[0]


def _correlations(
    packed: Float[Array, "mic mic step bin"],
    band: Bool[np.ndarray, " bin"],
    lags_samples: Float[np.ndarray, " lag"],
) -> Float[Array, "step lag pair"]:
    """Twice Σ w·cos(φₘ - φₙ + ωτ) over a band, for each pair m < n. The lags are symmetric."""
    turns = np.outer(np.linspace(0, np.pi, len(band)), lags_samples)
    basis = (np.cos(turns) - np.sin(turns)) * band[:, None]
    halves = jnp.moveaxis(jnp.matmul(packed, basis, precision="highest"), (2, 3), (0, 1))
    # Adding the reversed pair at the reversed lag cancels the cross terms of the packing.
    first, second = np.triu_indices(len(packed), 1)
    return halves[..., first, second] + halves[:, ::-1][..., second, first]


def lag_image(
    features: Float[Array, "feature frame bin"],
    live: Bool[Array, "frame bin"],
    steps: int,
    lags: int,
    most_lag: float,
) -> Float[Array, "step lag channel"]:
    """Features of any length as `steps` rows of 2·R(τ), at `lags` lags to ±`most_lag` samples."""
    mics, bins = (len(features) + 1) // 2, live.shape[1]
    levels, phase_differences = features[:mics], jnp.pi * features[mics:]
    phases = jnp.pad(phase_differences, ((1, 0), (0, 0), (0, 0)))  # The first is the reference.
    weights = _in_steps(jnp.stack([_onset_weights(levels) * live, live]), steps)
    cross_spectra = _packed_cross_spectra(_in_steps(phases, steps), weights)

    onsets, even = 0, 1
    low, lag_axis = np.linspace(0, 1, bins) < _BAND_SPLIT, np.linspace(-1, 1, lags)
    channels, totals = [], []
    for weighting, band in ((onsets, low), (onsets, ~low), (even, np.ones(bins, bool))):
        total = einsum("sgkf,f->s", weights[weighting], band.astype(float)) + _LEAST_WEIGHT
        sums = _correlations(cross_spectra[weighting], band, most_lag * lag_axis)
        channels.append(sums / total[:, None, None])
        totals.append(total)

    # Two more channels say how much of the low onsets a step has, and where on the lags one is.
    step_weight = jnp.sqrt(totals[0] / totals[0].mean())
    extras = jnp.meshgrid(step_weight, jnp.asarray(lag_axis, step_weight.dtype), indexing="ij")
    return jnp.concatenate([*channels, jnp.stack(extras, -1) / 2], -1)


# The network.

BINS = 257
"""The CRNN reads the bins up to 8 kHz."""

_MOST_ACTIVATIONS = 2**26
"""In the first layer, for all scenes that are convolved at once. That is 21 of the paper's scenes,
whose gradient needs 0.4 GB each."""
_UNROLL = 3
"""Frames in each turn of the GRU's loop. More save few operations, and compile for longer."""

Image = Float[Array, "time place channel"]


@dataclass(frozen=True)
class NetworkSize:
    """The sizes of a CRNN. With `lags`, `lag_image` comes before it."""

    filters: tuple[int, ...]
    gru: int
    dense: int
    lags: int = 0
    steps: int = 2
    most_lag: float = 10.0

    def check(self) -> None:
        """Raise unless a CRNN of these sizes can be built."""
        places = (self.lags or BINS) >> len(self.filters)
        sizes = (*self.filters, self.gru, self.dense // 4, self.steps, places)
        if not self.filters or min(sizes) <= 0:
            raise InputError(
                "network needs sizes above 0, a dense of 4 or more, and no more filters than its "
                f"lags (or {BINS} bins) can be halved"
            )


PRESETS = {
    "paper": NetworkSize((64, 128, 256, 512), gru=256, dense=256),
    "compact": NetworkSize((48, 48, 64), gru=64, dense=192, lags=40),
}


def input_image(spectra: Complex[Array, "mic frame bin"], size: NetworkSize) -> Image:
    """The paper's features over frames and bins, or with `size.lags` their correlations."""
    missing = max(BINS - spectra.shape[-1], 0)
    features, live = salsa_features(jnp.pad(spectra[..., :BINS], ((0, 0), (0, 0), (0, missing))))
    if size.lags:
        return lag_image(features, live, size.steps, size.lags, size.most_lag)
    return jnp.moveaxis(features, 0, -1)


class _Convolution(nnx.Module):
    """3×3, with group normalisation: a result depends on neither the batch nor its sharding."""

    def __init__(self, inputs: int, outputs: int, **options: Any) -> None:
        self.convolve = nnx.Conv(inputs, outputs, (3, 3), use_bias=False, **options)
        self.norm = nnx.GroupNorm(outputs, num_groups=1, **options)

    def __call__(self, x: Array) -> Array:
        return self.norm(self.convolve(x))


class _Block(nnx.Module):
    """A residual block, then 1×2 average pooling over frequency."""

    def __init__(self, inputs: int, outputs: int, **options: Any) -> None:
        self.first = _Convolution(inputs, outputs, **options)
        self.second = _Convolution(outputs, outputs, **options)
        self.skip = nnx.Linear(inputs, outputs, **options) if inputs != outputs else None

    def __call__(self, x: Array) -> Array:
        x = nnx.relu(self.second(nnx.relu(self.first(x))) + (self.skip(x) if self.skip else x))
        batch, frames, bins, channels = x.shape
        return x[:, :, : bins // 2 * 2].reshape(batch, frames, bins // 2, 2, channels).mean(3)


class _Gru(nnx.Module):
    """The weights of one direction of a GRU layer: for its inputs, and for its state."""

    def __init__(self, inputs: int, size: int, **options: Any) -> None:
        self.project = nnx.Linear(inputs, 3 * size, **options)
        self.recur = nnx.Linear(size, 3 * size, **options)


def _both_ways(forward: _Gru, backward: _Gru, x: Float[Array, "batch time input"]) -> Array:
    """A bidirectional layer. All frames' inputs are projected first, and one scan does the rest."""
    x = x.swapaxes(0, 1)
    driven = jnp.stack([forward.project(x), backward.project(x)[::-1]], 1)
    kernel = jnp.stack([gru.recur.kernel[...] for gru in (forward, backward)])
    bias = jnp.stack([gru.recur.bias[...][None] for gru in (forward, backward)])  # type: ignore[index]
    states = gru_states(driven, kernel.astype(driven.dtype), bias.astype(driven.dtype))
    return jnp.concatenate([states[:, 0], states[::-1, 1]], -1).swapaxes(0, 1)


def _gru_cell(state: Array, driven: Array, held: Array) -> Array:
    """The next state, from the projections of the input and of the state to the three gates."""
    ins, own = jnp.split(driven, 3, -1), jnp.split(held, 3, -1)
    reset, keep = nnx.sigmoid(ins[0] + own[0]), nnx.sigmoid(ins[1] + own[1])
    return keep * state + (1 - keep) * jnp.tanh(ins[2] + reset * own[2])


def _recurrence(advance: Callable[[Array, Any], Array], start: Array, frames: Any) -> Array:
    """Each state of state = advance(state, frame)."""
    return jax.lax.scan(lambda *x: (advance(*x),) * 2, start, frames, unroll=_UNROLL)[1]


@jax.custom_jvp
def gru_states(
    driven: Float[Array, "time way batch gate_and_unit"],
    kernel: Float[Array, "way unit gate_and_unit"],
    bias: Float[Array, "way 1 gate_and_unit"],
) -> Float[Array, "time way batch unit"]:
    """The states of several GRUs that start from zero, given their projected inputs."""
    start = jnp.zeros_like(driven[0, ..., : kernel.shape[1]])
    return _recurrence(lambda state, x: _gru_cell(state, x, state @ kernel + bias), start, driven)


@gru_states.defjvp
def _gru_states_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Once the states are known, the gates' slopes and the weights' part need no scan.

    What is left in sequence is linear: ds' = a·ds + Σ b·(ds K) + c, summed over the gates.
    """
    states, kernel = gru_states(*primals), primals[1]
    before = jnp.concatenate([jnp.zeros_like(states[:1]), states[:-1]])

    def project(driven: Array, kernel: Array, bias: Array) -> tuple[Array, Array]:
        return driven, jnp.einsum("twbu,wug->twbg", before, kernel) + bias[None]

    projections, d_projections = jax.jvp(project, primals, tangents)
    # A unit depends on its own entries alone, so the slopes of the sum are those of each unit.
    a, by_driven, b = jax.grad(lambda *x: _gru_cell(*x).sum(), (0, 1, 2))(before, *projections)

    def over_gates(x: Array) -> Array:
        return sum(jnp.split(x, 3, -1))  # type: ignore[return-value]

    def advance(d_state: Array, frame: tuple[Array, Array, Array]) -> Array:
        a, b, c = frame
        return a * d_state + over_gates(b * (d_state @ kernel)) + c

    c = over_gates(by_driven * d_projections[0] + b * d_projections[1])
    return states, _recurrence(advance, jnp.zeros_like(c[0]), (a, b, c))


class FovNet(nnx.Module):
    """Predicts a field of view from a batch of STFTs. `dtype` is that of the CRNN's arithmetic."""

    def __init__(self, mics: int, size: NetworkSize, rngs: nnx.Rngs, dtype: Any = None) -> None:
        options: dict[str, Any] = {"rngs": rngs, "dtype": dtype}
        self.size = size
        channels = _lag_channels(mics) if size.lags else 2 * mics - 1
        self.stem = _Convolution(channels, size.filters[0], **options)
        widths = zip(size.filters[:1] + size.filters, size.filters, strict=False)
        self.blocks = nnx.List([_Block(inputs, outputs, **options) for inputs, outputs in widths])
        flat = ((size.lags or BINS) >> len(size.filters)) * size.filters[-1]
        self.grus = nnx.List(
            [
                nnx.List([_Gru(inputs, size.gru, **options) for _ in range(2)])
                for inputs in (flat, 2 * size.gru)
            ]
        )
        self.shared = nnx.Linear(2 * size.gru, size.dense, **options)
        # The heads stay in full float32: neither bfloat16 nor an accelerator's default precision
        # resolves a direction to a degree.
        head = functools.partial(nnx.Linear, precision="highest", rngs=rngs)
        self.centre = head(size.dense, 3, kernel_init=nnx.initializers.normal(0.01))
        self.apertures = nnx.List(
            [
                nnx.Sequential(
                    head(size.dense, size.dense // 4), nnx.relu, head(size.dense // 4, 1)
                )
                for _ in range(2)
            ]
        )

    def __call__(self, spectra: Complex[Array, "batch mic frame bin"]) -> FieldOfView:
        """Bins above 8 kHz are ignored, and missing ones count as silent."""
        return self.predict(jax.vmap(self.summarise)(spectra))

    def summarise(self, spectra: Complex[Array, "mic frame bin"]) -> Image:
        """The part without parameters: one recording as the image that the CRNN reads."""
        return input_image(spectra, self.size)

    def _convolve(self, images: Array) -> Array:
        x = nnx.relu(self.stem(images))
        for block in self.blocks:
            x = block(x)
        return x

    def predict(self, images: Float[Array, "batch time place channel"]) -> FieldOfView:
        """The CRNN and its heads."""
        batch, frames, places, _ = images.shape
        most = max(_MOST_ACTIVATIONS // (frames * places * self.size.filters[0]), 1)
        if batch <= most:
            x = self._convolve(images)
        else:  # A gradient then convolves each part again, and holds one part's layers at a time.
            part = max(size for size in range(1, most + 1) if batch % size == 0)
            parts = images.reshape(-1, part, *images.shape[1:])
            x = jax.lax.map(jax.checkpoint(lambda x: self._convolve(x), prevent_cse=False), parts)
        x = x.reshape(batch, frames, -1)
        for forward, backward in self.grus:
            x = _both_ways(forward, backward, x)
        embedding = nnx.relu(self.shared(x.mean(1))).astype(images.dtype)
        # Starting from the front and from a narrow view keeps the first steps in useful territory.
        centre = self.centre(embedding) + jnp.array([[1.0, 0, 0]])
        across, up = (nnx.sigmoid(head(embedding)[:, 0] - 1) for head in self.apertures)
        return FieldOfView(*angles_deg(centre), 180 * across, 90 * up)
