"""Measures that hear timbre and width: errors of level and coherence in third-octave bands.

NMSE rewards an output that is too quiet wherever a method is unsure. These measures do not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from fovbsm_jax.acoustics.numerics import TINY, decibels, einsum, power, safe_abs, safe_sqrt
from fovbsm_jax.acoustics.shapes import check_waveforms
from fovbsm_jax.acoustics.stft import bin_frequencies, hop_size, stft

CENTRES_HZ = 1000 * 2 ** (np.arange(-8, 9) / 3)
"""The 17 bands of the measures, from 157 Hz to 6.3 kHz. They are the same at every rate."""
TREBLE_FROM_HZ = 2000.0

Binaural = Float[ArrayLike, "*batch 2 sample"]
Spectra = Complex[Array, "*batch ear frame bin"]


class Bands(NamedTuple):
    """Sums over all frames, in each band or each bin. Those of two stretches of a signal add."""

    powers: Float[Array, "*batch ear band"]
    cross: Complex[Array, "*batch band"]
    """The left ear times the conjugate of the right."""


def third_octaves(
    frequencies_hz: np.ndarray, centres_hz: np.ndarray = CENTRES_HZ
) -> tuple[np.ndarray, Bool[np.ndarray, "band bin"]]:
    """The centres of the bands that hold a bin, and the bins within a sixth of an octave."""
    ratios = np.asarray(frequencies_hz)[None] / centres_hz[:, None]
    members = (ratios >= 2 ** (-1 / 6)) & (ratios < 2 ** (1 / 6))
    return centres_hz[members.any(1)], members[members.any(1)]


def bin_sums(spectra: Spectra) -> Bands:
    """Each ear's power and the interaural cross-spectrum, in each bin."""
    cross = spectra[..., 0, :, :] * jnp.conj(spectra[..., 1, :, :])
    return Bands(jnp.sum(power(spectra), -2), jnp.sum(cross, -2))


def pooled(bins: Bands, members: Bool[np.ndarray, "band bin"]) -> Bands:
    """The sums of each band's bins."""
    return Bands(*(einsum("bf,...f->...b", members.astype(np.float32), part) for part in bins))


def band_sums(spectra: Spectra, members: Bool[np.ndarray, "band bin"]) -> Bands:
    """Each ear's power and the interaural cross-spectrum, in each band."""
    return pooled(bin_sums(spectra), members)


def coherence(bands: Bands) -> Float[Array, "*batch band"]:
    """|Σ L R*| / √(Σ|L|² Σ|R|²), and 0 where an ear is silent."""
    live = bands.powers > TINY
    scales = jnp.where(live, jax.lax.rsqrt(jnp.where(live, bands.powers, 1)), 0)
    return safe_abs(bands.cross * scales[..., 0, :] * scales[..., 1, :])


def band_errors(output: Bands, reference: Bands, centres_hz: np.ndarray) -> dict[str, Array]:
    """The four measures, from the sums of an output and of its reference."""
    level_db = decibels(output.powers, reference.powers)
    return {
        "colouration_db": safe_sqrt(jnp.mean(level_db**2, (-2, -1))),
        "treble_db": jnp.mean(level_db[..., centres_hz > TREBLE_FROM_HZ], (-2, -1)),
        "band_ild_error_db": jnp.mean(safe_abs(level_db[..., 0, :] - level_db[..., 1, :]), -1),
        "coherence_error": jnp.mean(safe_abs(coherence(output) - coherence(reference)), -1),
    }


def timbre_errors(
    output_spectra: Spectra, reference_spectra: Spectra, frequencies_hz: np.ndarray
) -> dict[str, Float[Array, "*batch"]]:
    """The four measures of two STFTs. `frequencies_hz` must be a NumPy array, not a traced one."""
    centres_hz, members = third_octaves(frequencies_hz)
    return band_errors(
        band_sums(output_spectra, members), band_sums(reference_spectra, members), centres_hz
    )


def _of_waveforms(output: Binaural, reference: Binaural, rate_hz: int) -> dict[str, Array]:
    check_waveforms(output, reference, rate_hz)
    hop = hop_size(int(rate_hz))
    return timbre_errors(stft(output, hop), stft(reference, hop), bin_frequencies(int(rate_hz)))


def colouration_db(output: Binaural, reference: Binaural, rate_hz: int = 16000) -> Array:
    """The RMS level error over both ears and 17 third-octave bands from 157 Hz to 6.3 kHz.

    The level error is the output's power in a band over the reference's, in dB.

    Args:
        output: The rendering, shaped (..., 2, sample), left ear first.
        reference: What the ears should hear, of the same shape.
        rate_hz: Their sample rate. Under `jit` it is static.

    Returns:
        The colouration in dB, shaped (...). Zero is perfect.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> ears = np.random.default_rng(0).normal(size=(2, 4000))
        >>> round(float(fb.colouration_db(ears / 2, ears)), 1)
        6.0
    """
    return _of_waveforms(output, reference, rate_hz)["colouration_db"]


def treble_db(output: Binaural, reference: Binaural, rate_hz: int = 16000) -> Array:
    """The signed mean level error over both ears and the five bands from 2.5 to 6.3 kHz.

    Args:
        output: The rendering, shaped (..., 2, sample), left ear first.
        reference: What the ears should hear, of the same shape.
        rate_hz: Their sample rate. Under `jit` it is static.

    Returns:
        The error in dB, shaped (...). Negative is too dull, and positive too bright.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> ears = np.random.default_rng(0).normal(size=(2, 4000))
        >>> round(float(fb.treble_db(ears / 2, ears)), 1)
        -6.0
    """
    return _of_waveforms(output, reference, rate_hz)["treble_db"]


def band_ild_error_db(output: Binaural, reference: Binaural, rate_hz: int = 16000) -> Array:
    """The absolute error of the level difference between the ears, averaged over the 17 bands.

    Args:
        output: The rendering, shaped (..., 2, sample), left ear first.
        reference: What the ears should hear, of the same shape.
        rate_hz: Their sample rate. Under `jit` it is static.

    Returns:
        The error in dB, shaped (...). A gain common to both ears does not count.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> ears = np.random.default_rng(0).normal(size=(2, 4000))
        >>> round(float(fb.band_ild_error_db(ears * [[4], [2]], ears)), 1)
        6.0
    """
    return _of_waveforms(output, reference, rate_hz)["band_ild_error_db"]


def coherence_error(output: Binaural, reference: Binaural, rate_hz: int = 16000) -> Array:
    """The absolute error of the interaural coherence, averaged over the 17 bands.

    The coherence is the magnitude of the normalised cross-spectrum of the two ears. An output that
    is too coherent sounds narrower than its room.

    Args:
        output: The rendering, shaped (..., 2, sample), left ear first.
        reference: What the ears should hear, of the same shape.
        rate_hz: Their sample rate. Under `jit` it is static.

    Returns:
        The error, from 0 to 1, shaped (...).

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> ears = np.random.default_rng(0).normal(size=(2, 4000))
        >>> bool(fb.coherence_error(ears[[0, 0]], ears) > 0.7)  # Mono, for independent ears.
        True
    """
    return _of_waveforms(output, reference, rate_hz)["coherence_error"]
