"""What is worked out once for a rig, in order to find and to render its wearer."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.arrays import MeasuredArray, MicrophoneArray
from fovbsm_jax.acoustics.near_field import near_responses
from fovbsm_jax.acoustics.numerics import phasor
from fovbsm_jax.acoustics.steering import SPEED_OF_SOUND
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.ambisonics import is_ambisonic
from fovbsm_jax.filters.rig import Rig, solved_bins
from fovbsm_jax.io.stored import same_signature, signature
from fovbsm_jax.methods.voice.enrolled import Voice
from fovbsm_jax.methods.voice.recognition import (
    BINS,
    Places,
    Template,
    least_misfit,
    make_template,
    prepare_places,
    stands_out,
)

# What geometry alone says of a mouth, and of the sounds that could be taken for one.
#
# This runs once for each rig, on the host, so that it adds nothing to the time spent compiling.

MOUTH_M = np.array([0.095, 0.0, -0.045])
"""A typical mouth, from the centre of the head."""
_FROM_FRONT_M = np.array([0.01, 0.0, -0.035])
"""The same from the foremost microphone, for measured responses, whose origin may be anywhere."""
_OFFSETS_M = np.array(
    list(itertools.product([-0.015, 0.005, 0.025], [-0.007, 0.007], [0.015, 0, -0.015, -0.035]))
)
"""How far from there a mouth is looked for."""
_FALL_OFFS = (1.0, 1.5)
"""Pressure falls with this power of distance: 1 in free field, and faster along a face."""
_NEAREST_M = 0.025
_LEANING_IN_M = (0.22, 0.4)
"""Distances of other talkers from the centre of the head. The first is a hand's breadth away."""
_LOWEST_LEANING = -0.5
"""The sine of the lowest elevation from which someone leans in."""
_NOISE_FLOOR = 0.01
"""Sensor noise and mismatch, relative to the diffuse field."""


class Geometry(NamedTuple):
    """An array's far field, and where its microphones and the mouth are."""

    frequencies_hz: Float[np.ndarray, " bin"]
    far: Complex[np.ndarray, "solved_bin mic direction"]
    rows: np.ndarray
    """The row of `far` for each bin."""
    grid: Float[np.ndarray, "direction 3"]
    positions_m: Float[np.ndarray, "mic 3"]
    mouth_m: Float[np.ndarray, "3"]

    @classmethod
    def of(cls, rig: Rig) -> "Geometry":
        """Read from the rig's design, which holds the steering vectors already."""
        real, imaginary = np.split(np.asarray(rig.design.steering), 2, 1)
        whitener, gains = np.asarray(rig.design.whitener), np.asarray(rig.design.noise_gain)
        far = (whitener.conj().mT / gains[:, None]) @ (real + 1j * imaginary)
        bins = np.arange(rig.hop + 1)
        rows = np.searchsorted(bins[solved_bins(rig.rate_hz)], bins)
        positions_m, mouth_m = np.asarray(rig.array.positions_m, float), MOUTH_M
        if isinstance(rig.array, MeasuredArray):
            mouth_m = _FROM_FRONT_M + np.array([positions_m[:, 0].max(), 0, 0])
        return cls(rig.frequencies_hz, far, rows, np.asarray(rig.grid), positions_m, mouth_m)

    def _waves(self, bins: np.ndarray, paths_m: np.ndarray) -> np.ndarray:
        wavenumbers = 2 * np.pi * self.frequencies_hz[bins] / SPEED_OF_SOUND
        return np.exp(-1j * wavenumbers[:, None, None] * paths_m)

    def _from_points(
        self, bins: np.ndarray, points_m: np.ndarray, fall_off: float = 1.0
    ) -> Complex[np.ndarray, "bin mic point"]:
        paths_m = np.linalg.norm(self.positions_m[:, None] - points_m, axis=-1)
        return self._waves(bins, paths_m) / np.maximum(paths_m, _NEAREST_M) ** fall_off

    def _shading(self, bins: np.ndarray) -> Complex[np.ndarray, "bin mic direction"]:
        """The far field over that of the bare positions: the head, and the microphones' gains."""
        return self.far[self.rows[bins]] * self._waves(bins, self.positions_m @ self.grid.T)

    def mouths(self, bins: np.ndarray) -> Complex[np.ndarray, "bin mic place"]:
        """The responses to a mouth in each place where one may be."""
        gains = self._gains(bins)[..., None]
        places_m = self.mouth_m + _OFFSETS_M
        return gains * np.concatenate([self._from_points(bins, places_m, x) for x in _FALL_OFFS], 2)

    def rivals(self, bins: np.ndarray) -> Complex[np.ndarray, "bin mic place"]:
        """The responses to distant sources, and to talkers who lean in."""
        above = self.grid[:, 2] > _LOWEST_LEANING
        shading = self._shading(bins)[..., above]
        near = [shading * self._from_points(bins, x * self.grid[above]) for x in _LEANING_IN_M]
        return np.concatenate([self.far[self.rows[bins]], *near], 2)

    def _gains(self, bins: np.ndarray) -> Float[np.ndarray, "bin mic"]:
        """Each microphone's sensitivity to a diffuse field."""
        return np.linalg.norm(self.far[self.rows[bins]], axis=2) / np.sqrt(len(self.grid))

    def typical(self) -> Complex[np.ndarray, "mic bin"]:
        """The response to a typical mouth that gives unit pressure at 1 m."""
        bins = np.arange(len(self.rows))
        # A measured array has a phase of its own, common to all directions. Only the bass needs it.
        turn = np.zeros(len(bins))
        bass = bins[self.frequencies_hz <= 2000]
        turn[bass] = np.angle(self._shading(bass).sum((1, 2)))
        turn[len(bass) :] = turn[bass[-1]]
        # Where an array is measured as nearly deaf, its inverse is regularised as in the solve.
        gains = self._gains(bins)
        gains = gains * (1 + _NOISE_FLOOR / (np.mean(gains**2, 1, keepdims=True) + 1e-12))
        responses = self._from_points(bins, self.mouth_m[None])[..., 0] * gains
        return responses.T * np.exp(1j * turn)

    def whitener(self) -> Complex[np.ndarray, "mic mic bin"]:
        """(Γ + εI)^(-1/2), for the diffuse field's coherence Γ."""
        powers, axes = np.linalg.eigh(self.far @ self.far.conj().mT)
        powers = np.maximum(powers, 0) / (powers.mean(1, keepdims=True) + 1e-20)
        whitener = axes.conj().mT / np.sqrt(powers + _NOISE_FLOOR)[..., None]
        return whitener[self.rows].transpose(1, 2, 0)


def typical_ears(rig: Rig) -> Complex[Array, "ear bin"]:
    """What a head's ears hear of the mouth of `Geometry.typical`, however the head is turned."""
    distance_m = float(np.linalg.norm(MOUTH_M))
    ears = near_responses(rig.hrtf, rig.frequencies_hz, MOUTH_M[None] / distance_m, 1 / distance_m)
    travel = phasor(-2 * np.pi * rig.frequencies_hz * distance_m / SPEED_OF_SOUND)
    return ears[..., 0].T * travel[None] / distance_m


# The tables.


# Whether an enrolled voice belongs to an array.

_MOST_MISFIT = 0.13
"""A device's own mouth leaves up to 0.1 unexplained, with the gains of its microphones off."""
_CLEAN_MISFIT = 0.0105
"""That of a clean frame of the voice to its own enrolment."""


def require_fit(voice: Voice, array: MicrophoneArray, geometry: Geometry) -> None:
    """Raise unless the voice came from a mouth under this array, and can be told from others."""
    again = "Enrol again with this array, and its channels in the same order."
    if len(voice.microphones) != array.count:
        raise InputError(
            f"{voice.origin}: it was enrolled on another array, with {len(voice.microphones)} "
            f"microphones where this one has {array.count}. {again}"
        )
    if voice.array_signature and not same_signature(list(voice.array_signature), signature(array)):
        raise InputError(f"{voice.origin}: it was enrolled on another array. {again}")
    response = voice._responses(geometry.frequencies_hz[BINS])[0].T
    if not stands_out(_CLEAN_MISFIT, least_misfit(response, geometry.rivals(BINS))):
        raise InputError(
            f"{voice.origin}: to this array it sounds like someone across the room, not like the "
            "wearer. Enrol again while wearing it. It needs some microphones that are clearly "
            "nearer the mouth than others."
        )
    if least_misfit(response, geometry.mouths(BINS)) > _MOST_MISFIT:
        raise InputError(
            f"{voice.origin}: no mouth under this array would sound like it, so it was enrolled on "
            f"another array. {again}"
        )


class Tables(NamedTuple):
    """Where a mouth may be, what it sounds like, and how a diffuse field is made white."""

    places: Places
    template: Template
    whitener: Complex[Array, "mic mic bin"]


def prepare_tables(
    rig: Rig, voice: Voice | None = None, mics: tuple[int, ...] | None = None
) -> Tables:
    """In the rig's precision. `mics` are the enrolment's microphones in use, if not all are."""
    geometry = Geometry.of(rig)
    mouths, rivals = geometry.mouths(BINS), geometry.rivals(BINS)
    microphones = ears = None
    if voice is not None:
        if mics is None:
            require_fit(voice, rig.array, geometry)
        microphones, ears = voice._responses(rig.frequencies_hz, rig.hrtf.bulk_delay_s)
        microphones = microphones[list(mics or range(len(microphones)))]
        # With the shapes kept, one compiled program serves with and without an enrolment.
        mouths = np.broadcast_to(microphones.T[BINS, :, None], mouths.shape)
    channels = rig.design.magnitudes.shape[1]
    template = make_template(
        geometry.typical(), microphones, None if is_ambisonic(rig) else ears, channels
    )
    whitener: Array = geometry.whitener()  # type: ignore[assignment]
    types = {"f": rig.grid.dtype, "c": rig.design.whitener.dtype}
    return jax.tree.map(
        lambda values: values.astype(types.get(values.dtype.kind, values.dtype)),
        Tables(prepare_places(mouths, rivals), template, whitener),
    )
