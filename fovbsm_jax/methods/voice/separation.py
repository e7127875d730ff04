"""The wearer's frames: faded out of another method's plan, and rendered by filters of their own.

Those are tuned BSM's filters c with the mouth as one more column. With the signature a, the ears'
response h and the gain g, a column of unbounded weight is a rank-one update:

    c' = c + w·(g·h - cᴴa)*,    w = Γ⁻¹a / (aᴴΓ⁻¹a),    so that c'ᴴa = g·h.

The other method's filters would serve worse, since it hears little while the wearer talks. The
column bends other sounds, so it is left out of the points where they are the louder.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from fovbsm_jax.acoustics.numerics import SILENT, power
from fovbsm_jax.filters.apply import mix
from fovbsm_jax.filters.rig import Estimate, Rig, design_filters
from fovbsm_jax.filters.solve import Filters
from fovbsm_jax.methods.fixed import TUNED_REGULARISATION
from fovbsm_jax.methods.interface import HISTORY, Spectra
from fovbsm_jax.methods.voice.recognition import Ears, Signature, ears_for, signature_of
from fovbsm_jax.methods.voice.tables import Tables

_POINT_RATIO = 3.0
"""A point is half the voice's when its whitened power along the signature is so many times that in
another dimension."""
_FRAME_RATIOS = (15.0, 40.0)
"""Between these values of the same ratio a frame becomes the wearer's. A talker straight ahead
reaches about 10, and the wearer alone thousands."""
_ZONE_BINS = (48, 128)
"""The ratio is taken below 1.5 kHz, up to 4 kHz and above, so that a hiss shows beside a vowel."""
_ROOM_SHARE = 0.3
"""The power of the voice's reflections at the ears, relative to its recent direct sound."""

Output = Complex[Array, "ear later_frame bin"]


def _three_bins(values: Array) -> Array:
    return values + (jnp.roll(values, 1, -1) + jnp.roll(values, -1, -1)) / 2


def _share(wanted: Array, other: Array) -> Array:
    """r² / (1 + r²) for the ratio r of two powers: a steep Wiener gain."""
    return 1 / (1 + jnp.minimum(other / (wanted + SILENT), 1e6) ** 2)


def _recent_peak(values: Float[Array, "frame ..."]) -> Float[Array, "later_frame ..."]:
    frames = len(values) - HISTORY
    return jnp.stack([values[k : k + frames] for k in range(HISTORY + 1)]).max(0)


def _wearers_frames(along: Array, across: Array) -> Float[Array, " later_frame"]:
    """From the whitened powers (frame, bin) along the signature and in another dimension."""
    edges = [edge for edge in _ZONE_BINS if edge + _ZONE_BINS[0] < along.shape[1]]
    zones = zip(jnp.split(along, edges, 1), jnp.split(across, edges, 1), strict=True)
    ratio = jnp.stack([x.sum(1) / (y.sum(1) + SILENT) for x, y in zones]).max(0)
    low, high = _FRAME_RATIOS
    return _recent_peak(jnp.clip((ratio - low) / (high - low), 0, 1))


class VoicePath(NamedTuple):
    """What renders a frame in which the wearer speaks."""

    filters: Complex[Array, "ear mic bin"]
    """c*."""
    beam: Complex[Array, "mic bin"]
    """w*."""
    length: Float[Array, " bin"]
    """aᴴΓ⁻¹a."""
    leak: Ears
    """cᴴa."""
    ears: Ears
    """h."""

    @classmethod
    def empty(cls, like: Filters) -> "VoicePath":
        """Zeros, in the shapes that go with these filters."""
        filters = jnp.zeros_like(like).transpose(1, 2, 0)
        return cls(filters, filters[0], filters[0, 0].real, filters[:, 0], filters[:, 0])

    @classmethod
    def solve(cls, rig: Rig, tables: Tables, learned: Signature, typical_ears: Ears) -> "VoicePath":
        """The room's sound follows the rig's turned head, and the voice does not."""
        tuned = Estimate(regularisation=jnp.asarray(TUNED_REGULARISATION, rig.grid.dtype))
        filters = jnp.conj(design_filters(rig, tuned)).transpose(1, 2, 0)
        return cls.beside(filters, tables, learned, typical_ears)

    @classmethod
    def beside(
        cls, filters: Array, tables: Tables, learned: Signature, typical_ears: Ears
    ) -> "VoicePath":
        """With these c* for all that is not the voice."""
        signature, whitener = signature_of(tables.template, learned), tables.whitener
        ears = ears_for(tables.template, typical_ears, signature)
        white = jnp.sum(whitener * signature[None], 1)
        length = jnp.sum(power(white), 0) + SILENT
        beam = jnp.sum(whitener * jnp.conj(white)[:, None], 0) / length[None]
        return cls(filters, beam, length, jnp.sum(filters * signature[None], 1), ears)

    def render(self, whitener: Array, gain: Array, spectra: Spectra) -> tuple[Output, Array]:
        """The output, and how far each frame is the wearer's, from 0 to 1."""
        beamed = mix(self.beam[None, :, None], spectra)[0]
        along = power(beamed) * self.length[None]
        total = jnp.sum(power(mix(whitener[:, :, None], spectra)), 0)
        across = jnp.maximum(total - along, 0) / max(len(spectra) - 1, 1)
        wearers = _wearers_frames(along, across)

        voice = beamed * _share(_three_bins(along), _POINT_RATIO * _three_bins(across))
        now = voice[None, HISTORY:]
        rest = mix(self.filters[:, :, None], spectra[:, HISTORY:]) - self.leak[:, None] * now

        # Reflections come from all sides, so they are turned down where they are likely to be the
        # louder part. Both ears get the same gain, which keeps the other sources in place.
        room = _ROOM_SHARE * _recent_peak(power(voice)) * power(self.ears).sum(0)[None]
        reflected = _share(_three_bins(room), _three_bins(power(rest).sum(0)))
        rest *= 1 - jnp.maximum(1 - gain, 0) * reflected[None]
        return rest + gain * self.ears[:, None] * now, wearers


class Separation(NamedTuple):
    """The frame-by-frame part of a plan with a wearer. Other frames sound as they would without."""

    others: Callable[[Spectra], Array] | None
    """The wrapped plan's variation."""
    present: Bool[Array, ""]
    """False until the wearer is known, which saves the work."""
    path: VoicePath
    whitener: Complex[Array, "mic mic bin"]
    gain: Float[Array, ""]

    def __call__(self, spectra: Spectra) -> tuple[Output, Float[Array, " later_frame"]]:
        """What to add to the steady filters' output, and the share of that output to keep."""
        nothing = jnp.zeros((2, spectra.shape[1] - HISTORY, spectra.shape[2]), spectra.dtype)
        everything = jnp.ones(nothing.shape[1], nothing.real.dtype)
        varied = nothing if self.others is None else self.others(spectra)
        added, kept = varied if isinstance(varied, tuple) else (varied, everything)

        def with_wearer() -> tuple[Output, Array]:
            output, wearers = self.path.render(self.whitener, self.gain, spectra)
            return added + wearers[None, :, None] * (output - added), kept * (1 - wearers)

        return jax.lax.cond(self.present, with_wearer, lambda: (added, kept))
