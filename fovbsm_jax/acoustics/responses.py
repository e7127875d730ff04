"""Measured responses (an HRTF set, or an array) as a smooth function of direction."""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.harmonics import spherical_harmonics
from fovbsm_jax.acoustics.numerics import cos_sin, einsum, phasor
from fovbsm_jax.acoustics.shapes import check_shape


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Responses:
    """Time-aligned impulse responses and their delays, each in spherical harmonics.

    `load_hrtf` returns one, whose channels are the left and the right ear.

    Attributes:
        taps: As (harmonic, channel, tap), in real N3D harmonics in ACN sequence.
        delays_s: What alignment took out, as (harmonic, channel).
        rate_hz: The sample rate of the taps.
        bulk_delay_s: A long delay common to all directions. `at` leaves it out, so that filters
            stay short, and rendering adds it.

    Example:
        >>> import jax
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> halving = fb.Responses(np.full((1, 2, 1), 0.5), np.zeros((1, 2)), 16000.0)
        >>> jax.jit(lambda: halving.at([1000.0], [[1.0, 0, 0]]))().real.tolist()
        [[[0.5], [0.5]]]
    """

    taps: Float[Array, "harmonic channel tap"]
    delays_s: Float[Array, "delay_harmonic channel"]
    rate_hz: float = field(metadata={"static": True})
    bulk_delay_s: float = field(default=0.0, metadata={"static": True})

    def at(
        self,
        frequencies_hz: Float[ArrayLike, " bin"],
        directions: Float[ArrayLike, "*channel direction 3"],
        later_s: ArrayLike = 0.0,
    ) -> Complex[Array, "bin channel direction"]:
        """Transfer functions at any frequencies and directions; zero above the measured band.

        Args:
            frequencies_hz: As (bin,).
            directions: Unit vectors as (direction, 3), or (channel, direction, 3) for each its own.
            later_s: A further delay, which broadcasts against (channel, direction).

        Returns:
            The far-field responses, as (bin, channel, direction).
        """
        check_shape("frequencies_hz", frequencies_hz, "bin")
        layouts = "direction 3", "#channel direction 3"
        check_shape("directions", directions, *layouts, channel=self.taps.shape[1])
        frequencies_hz = jnp.asarray(frequencies_hz)
        counts = len(self.taps), len(self.delays_s)
        directions = jnp.asarray(directions)
        basis = spherical_harmonics(directions.reshape(-1, 3), math.isqrt(max(counts)) - 1)
        basis = basis.reshape(len(basis), *directions.shape[:-1])
        axes = "hd" if directions.ndim == 2 else "hcd"
        delays_s = einsum(f"hc,{axes}->cd", self.delays_s, basis[: counts[1]]) + later_s

        # About its middle, a response's even part needs cosines alone and its odd part sines.
        even, odd, from_middle = _fold(einsum(f"hct,{axes}->cdt", self.taps, basis[: counts[0]]))
        delays_s += from_middle[0] / self.rate_hz
        cycles = (frequencies_hz / self.rate_hz)[:, None] * from_middle[None]
        cos, sin = cos_sin(2 * jnp.pi * (cycles - jnp.round(cycles)))
        measured = (frequencies_hz <= self.rate_hz / 2)[:, None]
        parts = (einsum("ft,cdt->fcd", measured * x, y) for x, y in ((cos, even), (sin, odd)))
        spectra = jax.lax.complex(*parts)
        return spectra * phasor(-2 * jnp.pi * frequencies_hz[:, None, None] * delays_s[None])


def _fold(taps: Array) -> tuple[Array, Array, np.ndarray]:
    """The first half plus and minus the mirrored second, and each tap's lead on the middle."""
    count = taps.shape[-1]
    from_middle = (count - 1) / 2 - np.arange((count + 1) // 2)
    early, late = taps[..., : len(from_middle)], taps[..., ::-1][..., : len(from_middle)]
    late = jnp.where((from_middle > 0)[None, None], late, 0)  # A middle tap counts once.
    return early + late, early - late, from_middle
