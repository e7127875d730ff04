"""Where a scene's talkers really are, and how near to them a method's sources come."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.directions import wrap_deg
from fovbsm_jax.acoustics.numerics import einsum, normalise, power, unit_peak
from fovbsm_jax.acoustics.stft import stft
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.methods.reports import Segment
from fovbsm_jax.simulation.dataset import Example
from fovbsm_jax.simulation.scenes import Scene, Talker

BAND_HZ = (500.0, 4000.0)
"""pyroomacoustics' default band for localisation."""
FOUND_DEG = 10.0
APERTURES = ("azimuth_aperture_deg", "elevation_aperture_deg")
_STEP_S = 0.016


def turns_s(scene: Scene, talker: Talker) -> list[tuple[float, float]]:
    """When the talker speaks within the scene."""
    turns = talker.turns_s or ((0.0, scene.duration_s),)
    return [(start, min(end, scene.duration_s)) for start, end in turns if start < scene.duration_s]


def speaking(scene: Scene, time_s: float) -> list[Talker]:
    """The talkers whose turn it is."""
    return [t for t in scene.talkers if any(a <= time_s < b for a, b in turns_s(scene, t))]


def moves(scene: Scene) -> bool:
    """Whether the talkers walk or take turns."""
    return any(talker.turns_s or talker.walk_deg_per_s for talker in scene.talkers)


def places(talkers: Sequence[Talker], time_s: float) -> tuple[np.ndarray, np.ndarray]:
    """The talkers' directions (talker, 3) and their nearness in 1/m."""
    nearness = np.array([1 / talker.distance_m for talker in talkers])
    positions_m = np.reshape([talker.position_m(time_s) for talker in talkers], (-1, 3))
    return positions_m * nearness[:, None], nearness


spectra_of = jax.jit(stft, static_argnames="hop")


@jax.jit
def beam_powers(
    rig: Rig, spectra: Complex[Array, "mic frame bin"], directions: Array, nearness: Array
) -> tuple[Float[Array, "source frame bin"], Float[Array, "frame bin"], Float[Array, "source bin"]]:
    """Within `BAND_HZ`, whitened by the diffuse field: the power along each source's steering
    vector, the whole power, and the vector's squared length. Diffuse sound has 1/M on any vector.
    """
    bins = slice(*np.searchsorted(rig.frequencies_hz, BAND_HZ))
    whitener = rig.design.whitener[bins]
    steering = rig.array.steering(rig.frequencies_hz[bins], directions, nearness)
    vectors = einsum("fmn,fnk->mkf", whitener, steering)
    white = einsum("fmn,ntf->mtf", whitener, unit_peak(spectra[..., bins]))
    along = einsum("mkf,mtf->ktf", jnp.conj(normalise(vectors, 0)), white)
    return power(along), power(white).sum(0), power(vectors).sum(0)


def segment_at(segments: list[Segment], times_s: np.ndarray) -> np.ndarray:
    """The index of the segment that holds at each time."""
    return np.searchsorted([segment.start_s for segment in segments], times_s, "right") - 1


def main_segment(segments: list[Segment]) -> int:
    """The index of the longest segment; of equally long ones, the last."""
    return max((round(s.end_s - s.start_s, 6), k) for k, s in enumerate(segments))[1]


def _separation_deg(source: dict[str, Any], talker: Talker, time_s: float = 0.0) -> float:
    towards = Talker(source["azimuth_deg"], source["elevation_deg"], 1.0).position_m()
    cosine = towards @ talker.position_m(time_s) / talker.distance_m
    return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def localisation(scene: Scene, segments: list[Segment]) -> dict[str, float]:
    """For a still scene: the main segment's sources, matched one to one with the talkers."""
    sources = segments[main_segment(segments)].sources
    row = {name: sources[0][name] for name in APERTURES if sources and name in sources[0]}
    if sources and scene.talkers:
        angles = np.array([[_separation_deg(s, t) for t in scene.talkers] for s in sources])
        errors = [
            (
                abs(wrap_deg(sources[s]["azimuth_deg"] - scene.talkers[t].azimuth_deg)),
                abs(sources[s]["elevation_deg"] - scene.talkers[t].elevation_deg),
                angles[s, t],
            )
            for s, t in zip(*scipy.optimize.linear_sum_assignment(angles), strict=True)
        ]
        names = ("azimuth_error_deg", "elevation_error_deg", "direction_error_deg")
        row |= dict(zip(names, np.mean(errors, 0).tolist(), strict=True))
    return row | {"sources": len(sources)}


def _onset_s(rig: Rig, example: Example, talker: Talker, turn_s: tuple[float, float]) -> float:
    """When a turn's sound starts: the first frame that is within 20 dB of the turn's loud ones
    and comes mostly from the talker's place. If there is none, the start of the turn.
    """
    spectra = spectra_of(example.signals.microphones, rig.hop)
    along, whole, _ = map(np.asarray, beam_powers(rig, spectra, *places([talker], turn_s[0])))
    frames = slice(*(round(time_s / _STEP_S) for time_s in turn_s))
    along, whole = along[0, frames].sum(1), whole[frames].sum(1)
    sounds = (along > 0.01 * np.percentile(np.append(along, 0), 95)) & (along > 0.5 * whole)
    return turn_s[0] + _STEP_S * int(np.argmax(sounds) if sounds.any() else 0)


class TrueTracks:
    """Compares any number of methods' strongest sources with one moving scene, every 16 ms."""

    def __init__(self, rig: Rig, example: Example) -> None:
        scene = example.scene
        self._times_s = np.arange(_STEP_S / 2, scene.duration_s, _STEP_S)
        self._speaking = [speaking(scene, time_s) for time_s in self._times_s]
        self._turns = [
            (talker, *turn_s, _onset_s(rig, example, talker, turn_s))
            for talker in scene.talkers
            for turn_s in turns_s(scene, talker)
        ]

    def truth(self) -> list[dict[str, list[float]]]:
        """Each turn's times and azimuths."""
        spans = [(t, np.linspace(start, end, 32).tolist()) for t, start, end, _ in self._turns]
        return [{"times_s": x, "azimuth_deg": list(map(t.azimuth_at, x))} for t, x in spans]

    def _errors_deg(self, segments: list[Segment], talkers: list[list[Talker]]) -> np.ndarray:
        """From the strongest source to the nearest of each moment's talkers; NaN without both."""
        moments = zip(segment_at(segments, self._times_s), talkers, self._times_s, strict=True)
        angles = (
            [_separation_deg(source, t, time_s) for source in segments[k].sources[:1] for t in now]
            for k, now, time_s in moments
        )
        return np.array([min(x, default=np.nan) for x in angles])

    def errors(self, segments: list[Segment]) -> dict[str, float]:
        """The mean error while there is a source, and the share of the time that it is found."""
        errors = self._errors_deg(segments, self._speaking)
        if np.isnan(errors).all():
            return {"tracked_share": 0.0}
        found = float(np.mean(errors <= FOUND_DEG))
        return {"tracking_error_deg": float(np.nanmean(errors)), "tracked_share": found}

    def times_to_find_s(self, segments: list[Segment]) -> list[tuple[float, float]]:
        """For each turn, from its first sound and from its start. Infinite if it is never found."""
        delays = []
        for talker, start_s, end_s, onset_s in self._turns:
            during = [[talker] if start_s <= t < end_s else [] for t in self._times_s]
            found_s = self._times_s[self._errors_deg(segments, during) <= FOUND_DEG] - _STEP_S / 2
            firsts = (found_s[found_s > since_s - _STEP_S / 2] for since_s in (onset_s, start_s))
            from_onset, from_start = (float(x.min(initial=np.inf)) for x in firsts)
            delays.append((max(from_onset - onset_s, 0), max(from_start - start_s, 0)))
        return delays
