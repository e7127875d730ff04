"""Applying filters: bin by bin as the paper scores them, or to waveforms as FIR filters."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.numerics import einsum, phasor
from fovbsm_jax.acoustics.shapes import check_shape
from fovbsm_jax.acoustics.stft import split_hops
from fovbsm_jax.errors import InputError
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
    """cᴴx in each frame and bin (Eq. 3).

    Args:
        filters: As (bin, ear, mic).
        spectra: The microphones' STFT, as (mic, frame, bin).

    Returns:
        The ears' STFT, as (ear, frame, bin). To listen, use `convolve`, which does not alias.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> fb.apply_filters(np.ones((257, 2, 5)), fb.stft(np.zeros((5, 1024)))).shape
        (2, 5, 257)
    """
    bins, _, mics = check_shape("filters", filters, "bin ear mic")
    sizes = {"mic": mics} if bins == 1 else {"mic": mics, "bin": bins}  # One bin serves all.
    check_shape("spectra", spectra, "mic frame bin", **sizes)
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
    bins, _, mics = check_shape("filters", filters, "bin ear mic")
    _, count, _ = check_shape("spectra", spectra, "mic frame bin", mic=mics, bin=bins)
    check_shape(
        "reference", reference, "ear frame bin", ear=filters.shape[1], frame=count, bin=bins
    )
    responses, signals = jnp.conj(filters).transpose(1, 2, 0), (spectra, reference)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def in_frame(responses: Array, frame: Array) -> Array:
        heard, wanted = (jax.lax.dynamic_index_in_dim(x, frame, 1, False) for x in signals)
        return measure(jnp.sum(responses * heard[None], 1)[:, None], wanted[:, None])

    def add(total: Array, frame: Array) -> tuple[Array, None]:
        return total + in_frame(responses, frame), None

    frames = jnp.arange(count, dtype=jnp.uint32)
    nothing = jnp.zeros_like(jax.eval_shape(in_frame, responses, frames[0]))
    return jax.lax.scan(add, nothing, frames)[0]


def reproduced_hrtf(
    filters: Filters, steering: Complex[Array, "bin mic direction"]
) -> Complex[Array, "bin ear direction"]:
    """cᴴv: what the ears get from a source in each direction (Eq. 25).

    Args:
        filters: As (bin, ear, mic).
        steering: The microphones' responses, as (bin, mic, direction).

    Returns:
        The responses to compare with the HRTFs, as (bin, ear, direction).

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> fb.reproduced_hrtf(np.ones((1, 2, 5)), np.ones((1, 5, 1))).tolist()
        [[[5.0], [5.0]]]
    """
    bins, _, mics = check_shape("filters", filters, "bin ear mic")
    check_shape("steering", steering, "bin mic direction", bin=bins, mic=mics)
    return einsum("fem,fmd->fed", jnp.conj(filters), steering)


def blend(start: Filters, end: Filters, share: Array | float, angle: Array) -> Filters:
    """`share` of the way to filters that lead by `angle`, turning instead of cancelling."""
    return ((1 - share) * start + share * end * phasor(-angle)) * phasor(share * angle)


def _check_bins(filters: Filters) -> None:
    """Filters for waveforms need every bin. With two, the first axis is most likely the ears."""
    shape = check_shape("filters", filters, "bin ear mic")
    if shape[0] <= 2:
        raise InputError(
            f"`filters` has the shape {shape}, but must be (bin, ear, mic) with all of an STFT's "
            "bins."
        )


def fir_taps(filters: Filters) -> Float[Array, "ear mic tap"]:
    """The filters as causal FIR filters two hops long, late by one hop.

    Args:
        filters: As (bin, ear, mic).

    Returns:
        The taps as (ear, mic, tap), faded at both ends. An ear is the sum of its convolutions.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> taps = fb.fir_taps(np.ones((257, 2, 5)))
        >>> taps.shape, int(taps[0, 0].argmax())
        ((2, 5, 512), 256)
    """
    _check_bins(filters)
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
    """Linear convolution with `fir_taps`, with their latency taken out.

    Args:
        filters: As (bin, ear, mic).
        signals: The microphones, as (mic, sample), at the rate that the filters were made for.

    Returns:
        The ears as (ear, sample), as long as the signals and aligned with them.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> signals = np.sin(np.arange(600))[None]
        >>> np.allclose(fb.convolve(np.ones((257, 1, 1)), signals), signals, atol=1e-5)
        True
    """
    _check_bins(filters)
    check_shape("signals", signals, "mic sample", mic=filters.shape[2])
    hop = len(filters) - 1
    spectra = surroundings(split_hops(signals, hop, 1, 1))
    output = hop_samples(mix(fir_spectra(filters)[:, :, None], spectra), hop)
    return output.reshape(len(output), -1)[:, : jnp.shape(signals)[-1]]
