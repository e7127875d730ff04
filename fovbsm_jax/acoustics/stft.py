"""The paper's STFT: a Bartlett window of two hops, 32 ms at any rate."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.shapes import check_count, check_shape
from fovbsm_jax.errors import InputError

_MOST_CHANNELS = 32
"""A last axis no longer than this, after a long one, is taken for misplaced channels."""


def hop_size(rate_hz: int) -> int:
    """The number of samples in 16 ms, rounded down. Bins are then about 31.25 Hz apart."""
    check_count("rate_hz", rate_hz, least=63)  # Below that, 16 ms hold no sample.
    return 16 * rate_hz // 1000


def in_band(frequencies_hz: np.ndarray, band_hz: tuple[float, float]) -> np.ndarray:
    """Which bins lie in the band, with its edges."""
    return (frequencies_hz >= band_hz[0]) & (frequencies_hz <= band_hz[1])


def bin_frequencies(rate_hz: int = 16000) -> Float[np.ndarray, " bin"]:
    """The frequency of each STFT bin in Hz.

    Args:
        rate_hz: The sample rate.

    Returns:
        From 0 Hz to half the rate, about 31.25 Hz apart.

    Example:
        >>> import fovbsm_jax as fb
        >>> fb.bin_frequencies(16000)[[1, -1]].tolist()
        [31.25, 8000.0]
    """
    return np.fft.rfftfreq(2 * hop_size(rate_hz), 1 / rate_hz)


def split_hops(signal: ArrayLike, hop: int, before: int, after: int) -> Float[Array, "... hop n"]:
    """The signal in whole hops, with this many hops of silence on each side."""
    signal = jnp.asarray(signal)
    padding = (before * hop, after * hop + -signal.shape[-1] % hop)
    padded = jnp.pad(signal, [(0, 0)] * (signal.ndim - 1) + [padding])
    return padded.reshape(*signal.shape[:-1], -1, hop)


def analyse(hops: Float[Array, "... hop n"]) -> Complex[Array, "... frame bin"]:
    """The spectrum of each pair of neighbouring hops."""
    rise = jnp.expand_dims(jnp.arange(hops.shape[-1]) / hops.shape[-1], range(hops.ndim - 1))
    halves = hops[..., :-1, :] * rise, hops[..., 1:, :] * (1 - rise)
    return jnp.fft.rfft(jnp.concatenate(halves, -1))


def stft(signal: Float[ArrayLike, "... sample"], hop: int = 256) -> Complex[Array, "... frame bin"]:
    """The short-time Fourier transform, with a Bartlett window of two hops.

    Args:
        signal: Real samples on the last axis. `soundfile.read` has them on the first: transpose.
        hop: In samples. Use `rig.hop`, which is 16 ms at the rig's rate.

    Returns:
        The spectra as (..., frame, bin), with hop + 1 bins. Frame t is centred on sample t·hop, and
        the frames cover the whole signal.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> fb.stft(np.zeros((5, 1024))).shape
        (5, 5, 257)
    """
    check_count("hop", hop)
    shape = check_shape("signal", signal, "... sample")
    if len(shape) > 1 and shape[-1] <= _MOST_CHANNELS < hop <= shape[-2]:
        raise InputError(
            f"`signal` has the shape {shape}, which looks like (sample, channel). Transpose it: "
            "samples belong on the last axis."
        )
    return analyse(split_hops(signal, hop, 1, 1))


def istft(spectra: Complex[Array, "... frame bin"], length: int) -> Float[Array, "... sample"]:
    """The inverse of `stft`. Bartlett windows sum to one, so it is a plain overlap-add.

    Args:
        spectra: As (..., frame, bin). The number of bins gives the hop.
        length: The number of samples to keep of the (frames - 1)·hop that there are.

    Returns:
        The signal, as (..., sample).

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> signal = np.sin(np.arange(1000))
        >>> np.allclose(fb.istft(fb.stft(signal), 1000), signal, atol=1e-5)
        True
    """
    check_shape("spectra", spectra, "... frame bin")
    hop = spectra.shape[-1] - 1
    frames = jnp.fft.irfft(spectra, 2 * hop)
    hops = frames[..., :-1, hop:] + frames[..., 1:, :hop]
    return hops.reshape(*hops.shape[:-2], -1)[..., :length]
