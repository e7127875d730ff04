"""Applying filters: bin by bin as the paper scores them, or to waveforms as FIR filters."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.numerics import einsum
from fovbsm_jax.acoustics.stft import split_hops
from fovbsm_jax.acoustics.trigonometry import phasor
from fovbsm_jax.filters.solve import Filters


def mix(
    responses: Complex[Array, "output mic #frame bin"], spectra: Complex[Array, "mic frame bin"]
) -> Complex[Array, "output frame bin"]:
    """Each microphone times its response, summed. Written out, the sum fuses into one pass."""
    terms = [responses[:, mic] * spectra[None, mic] for mic in range(len(spectra))]
    return sum(terms[1:], terms[0])


def apply_filters(
    filters: Filters, spectra: Complex[Array, "mic frame bin"]
) -> Complex[Array, "ear frame bin"]:
    """cᴴx in each frame and bin (Eq. 3)."""
    return mix(jnp.conj(filters).transpose(1, 2, 0)[:, :, None], spectra)


def sum_over_frames(
    measure: Callable[[Array, Array], Array],
    filters: Filters,
    spectra: Complex[Array, "mic frame bin"],
    reference: Complex[Array, "ear frame bin"],
) -> Array:
    """The sum of `measure(output, reference)` over the frames, each given as (ear, 1, bin).

    No output is kept, so a batch stays in a CPU's cache. The gradient of a loss is then several
    times faster than through `apply_filters`.
    """
    responses, signals = jnp.conj(filters).transpose(1, 2, 0), (spectra, reference)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def in_frame(responses: Array, frame: Array) -> Array:
        heard, wanted = (jax.lax.dynamic_index_in_dim(x, frame, 1, False) for x in signals)
        return measure(jnp.sum(responses * heard[None], 1)[:, None], wanted[:, None])

    def add(total: Array, frame: Array) -> tuple[Array, None]:
        return total + in_frame(responses, frame), None

    frames = jnp.arange(spectra.shape[1], dtype=jnp.uint32)
    nothing = jnp.zeros_like(jax.eval_shape(in_frame, responses, frames[0]))
    return jax.lax.scan(add, nothing, frames)[0]


def reproduced_hrtf(
    filters: Filters, steering: Complex[Array, "bin mic direction"]
) -> Complex[Array, "bin ear direction"]:
    """cᴴv: what the ears get from a source in each direction (Eq. 25)."""
    return einsum("fem,fmd->fed", jnp.conj(filters), steering)


def blend(start: Filters, end: Filters, share: Array | float, angle: Array) -> Filters:
    """`share` of the way to filters that lead by `angle`, turning instead of cancelling."""
    return ((1 - share) * start + share * end * phasor(-angle)) * phasor(share * angle)


def fir_taps(filters: Filters) -> Float[Array, "ear mic tap"]:
    """The filters as causal FIR filters two hops long, late by one hop."""
    hop = len(filters) - 1
    taps = jnp.roll(jnp.fft.irfft(jnp.conj(filters).transpose(1, 2, 0), 2 * hop), hop, -1)
    to_edge = 1 - np.abs(np.arange(2 * hop) / hop - 1)
    taper = np.sin(np.pi / 2 * np.minimum(2 * to_edge, 1)) ** 2
    return taps * jnp.asarray(taper, taps.dtype)[None, None]


def fir_spectra(filters: Filters) -> Complex[Array, "ear mic wide_bin"]:
    """`fir_taps` in the form that multiplies `surroundings`."""
    return jnp.fft.rfft(fir_taps(filters), 3 * (len(filters) - 1))


def surroundings(hops: Float[Array, "mic hop n"]) -> Complex[Array, "mic inner_hop wide_bin"]:
    """The spectrum of each hop together with its two neighbours, for overlap-save."""
    return jnp.fft.rfft(jnp.concatenate([hops[:, :-2], hops[:, 1:-1], hops[:, 2:]], -1))


def hop_samples(spectra: Complex[Array, "ear hop wide_bin"], hop: int) -> Float[Array, "ear hop n"]:
    """The output hops, aligned with the input: the part that no circular wrap has touched."""
    return jnp.fft.irfft(spectra, 3 * hop)[..., 2 * hop :]


def convolve(
    filters: Filters, signals: Float[ArrayLike, "mic sample"]
) -> Float[Array, "ear sample"]:
    """Linear convolution with `fir_taps`, with their latency taken out."""
    hop = len(filters) - 1
    spectra = surroundings(split_hops(signals, hop, 1, 1))
    output = hop_samples(mix(fir_spectra(filters)[:, :, None], spectra), hop)
    return output.reshape(len(output), -1)[:, : jnp.shape(signals)[-1]]
