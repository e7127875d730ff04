"""The measures of an output against its reference, from sums that are taken block by block."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.numerics import decibels
from fovbsm_jax.acoustics.stft import analyse, bin_frequencies, hop_size, in_band
from fovbsm_jax.filters.design import CROSSOVER_HZ
from fovbsm_jax.metrics.nmse import error_powers
from fovbsm_jax.metrics.timbre import Bands, band_errors, bin_sums, pooled, third_octaves
from fovbsm_jax.metrics.waveform_cues import cue_errors_of_sums

SIMULATED_HZ = (0.0, 8000.0)
"""Over which bins the NMSE of a simulated scene is averaged: the paper's, at any rate."""
RECORDED_HZ = (100.0, 7500.0)
"""The same for recordings, without their rumble and the edge of their anti-aliasing filters."""
HIGH_HZ = (8000.0, 16000.0)
"""The octave above the paper's band."""
HIGH_BAND_RATE_HZ = 36000
"""The lowest rate whose anti-aliasing filters leave all of that octave."""
_HIGH_CENTRES_HZ = HIGH_HZ[0] * 2 ** (np.array([1, 3, 5]) / 6)
_BLOCK_FRAMES = 192
"""All blocks have this length, so that one compiled program serves. It holds a scene of 3 s."""


class Sums(NamedTuple):
    """Sums over the frames, in each bin."""

    error: Float[Array, "ear bin"]
    output: Bands
    reference: Bands
    match: Complex[Array, "reference_ear output_ear bin"]
    """The reference times the conjugate of the output."""


class Scores(NamedTuple):
    """What is kept of one output: its measures by name, and its NMSE in each bin by domain."""

    measures: dict[str, float]
    nmse_by_bin_db: dict[str, np.ndarray]


def framed(blocks: Iterable[np.ndarray], hop: int) -> Iterator[Float[np.ndarray, "2 hop n"]]:
    """Two channels as blocks of whole hops, which `analyse` turns into the frames of `stft`."""
    size, waiting = (_BLOCK_FRAMES + 1) * hop, np.zeros((2, hop), np.float32)
    for block in blocks:
        waiting = np.concatenate([waiting, block], 1, dtype=np.float32)
        while waiting.shape[1] >= size:
            yield waiting[:, :size].reshape(2, -1, hop)
            waiting = waiting[:, size - hop :]
    while waiting.shape[1]:
        yield np.pad(waiting, ((0, 0), (0, size - waiting.shape[1]))).reshape(2, -1, hop)
        waiting = waiting[:, size - hop :]


@functools.partial(jax.jit, static_argnames="rate_hz")
def _block_sums(output: Array, reference: Array, correction: Array, rate_hz: int) -> Sums:
    heard, wanted = analyse(output), analyse(reference) * correction[None, None]
    return Sums(
        error_powers(heard, wanted, bin_frequencies(rate_hz)),
        bin_sums(heard),
        bin_sums(wanted),
        jnp.sum(wanted[:, None] * jnp.conj(heard[None]), 2),
    )


def take_sums(
    output: Iterable[np.ndarray],
    reference: Iterable[np.ndarray],
    rate_hz: int,
    earlier_samples: float = 0.0,
) -> Sums:
    """The sums for two signals of one length. The reference can be moved by part of a sample."""
    hop = hop_size(rate_hz)
    turns = earlier_samples * bin_frequencies(rate_hz) / rate_hz
    correction = np.exp(2j * np.pi * turns).astype(np.complex64)
    pairs = zip(framed(output, hop), framed(reference, hop), strict=True)
    parts = itertools.starmap(lambda *pair: _block_sums(*pair, correction, rate_hz), pairs)

    def add(total: Sums, part: Sums) -> Sums:
        return jax.tree.map(np.add, total, part)

    return functools.reduce(add, map(jax.device_get, parts))


@functools.partial(jax.jit, static_argnames=("rate_hz", "band_hz", "high_band"))
def _measures(
    sums: Sums, rate_hz: int, band_hz: tuple[float, float], high_band: bool
) -> tuple[dict[str, Any], Array]:
    frequencies_hz = bin_frequencies(rate_hz)
    nmse_db = decibels(sums.error, sums.reference.powers).mean(0)
    scored = in_band(frequencies_hz, band_hz)
    centres_hz, members = third_octaves(frequencies_hz)
    measures = {
        "nmse_waveform_db": nmse_db[scored].mean(),
        "nmse_low_db": nmse_db[scored & (frequencies_hz < CROSSOVER_HZ)].mean(),
        **band_errors(pooled(sums.output, members), pooled(sums.reference, members), centres_hz),
        **cue_errors_of_sums(sums.output, sums.reference, frequencies_hz),
    }
    if high_band:
        centres_hz, members = third_octaves(frequencies_hz, _HIGH_CENTRES_HZ)
        high = band_errors(
            pooled(sums.output, members), pooled(sums.reference, members), centres_hz
        )
        measures["nmse_high_db"] = nmse_db[in_band(frequencies_hz, HIGH_HZ)].mean()
        measures["high_colouration_db"] = high["colouration_db"]
        measures["high_level_db"] = high["treble_db"]
    return measures, nmse_db


def scores_of(sums: Sums, rate_hz: int, band_hz: tuple[float, float], high_band: bool) -> Scores:
    """Every measure of the waveform. With `high_band`, also those from 8 to 16 kHz."""
    measures, nmse_db = jax.device_get(_measures(sums, rate_hz, band_hz, high_band))
    return Scores({name: float(x) for name, x in measures.items()}, {"waveform": nmse_db})
