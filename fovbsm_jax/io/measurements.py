"""What any set of measured responses must satisfy before it is fitted."""

import numpy as np

from fovbsm_jax.acoustics.fitting import LENGTH_S, Measurements, onsets_s
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.limits import MAX_DELAY_S, MAX_RESPONSE_RATE_HZ, MIN_DIRECTIONS, check_rate

_MAX_LATE_ENERGY = 0.1
_REACH_DEG, _MOST_UNREACHED = 46, 0.15
"""Four directions around the horizon reach all of it, and the frontal half leaves a quarter."""


def from_angles(azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
    """Unit vectors, in float64."""
    azimuth, elevation = np.radians(azimuth_deg), np.radians(elevation_deg)
    radius = np.cos(elevation)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), np.sin(elevation)], -1)


def usable_measurements(origin: object, given: Measurements, notes: list[str]) -> Measurements:
    """Leave out repeated and failed measurements, and refuse a set that cannot be fitted."""
    responses, rate_hz = given.impulse_responses, given.rate_hz
    check_rate(origin, rate_hz, MAX_RESPONSE_RATE_HZ)
    delays_s = np.zeros(responses.shape[:2]) if given.delays_s is None else given.delays_s
    if not (np.abs(delays_s) <= MAX_DELAY_S).all():
        raise InputError(
            f"{origin}: Data.Delay is missing in places or longer than {MAX_DELAY_S:g} s. "
            "Give it in samples."
        )
    energy = np.einsum("dct,dct->dc", responses, responses)
    sounding = np.isfinite(energy) & (energy > 0)
    if not (alive := sounding.any(0)).all():
        raise InputError(
            f"{origin}: every response of channel {np.argmin(alive)} is silent or NaN. "
            "Measure it again, or leave the channel out."
        )
    keep = sounding.all(1)
    if not keep.all():
        failed = f"{np.sum(~keep)} of {len(keep)} directions have silent or NaN responses"
        if keep.mean() < 0.5:
            raise InputError(f"{origin}: {failed}. Export the set again.")
        notes.append(f"{failed}, and are interpolated from the others.")
    directions = _in_degrees(given.directions, notes)
    # Grids repeat their poles and their seam, which would pass for proof that there is no noise.
    _, firsts = np.unique(np.round(directions[keep], 4), axis=0, return_index=True)
    keep = np.flatnonzero(keep)[np.sort(firsts)]
    responses, directions = responses[keep], directions[keep]
    if len(keep) < MIN_DIRECTIONS:
        raise InputError(
            f"{origin}: it has responses for {len(keep)} direction(s) only. "
            f"Give a set with at least {MIN_DIRECTIONS}, around the listener."
        )
    if (late := _late_energy(responses, rate_hz)) > _MAX_LATE_ENERGY:
        raise InputError(
            f"{origin}: these look like room responses: {late:.0%} of their energy comes more than "
            f"{1000 * LENGTH_S:g} ms after the onset. Give anechoic ones, or window them."
        )
    nearest = np.max(from_angles(np.arange(0, 360, 5), np.zeros(72)) @ directions.T, 1)
    if (unreached := np.mean(nearest < np.cos(np.radians(_REACH_DEG)))) > _MOST_UNREACHED:
        notes.append(
            f"its directions cover little of the sphere: {unreached:.0%} of the horizon is over "
            "45° from all of them. Sound from there, as a room's reverberation is, will be "
            "rendered wrongly. Give responses from all around."
        )
    return Measurements(responses, directions, rate_hz, delays_s[keep])


def _in_degrees(directions: np.ndarray, notes: list[str]) -> np.ndarray:
    """Radians that were taken for degrees put a whole grid within 2π degrees of the front."""
    x, y, z = directions.T
    azimuth, elevation = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    if np.abs(azimuth).max() > 6.3 or np.abs(elevation).max() > 3.15 or np.ptp(azimuth) < 1:
        return directions
    doubt = "all its angles are below 6.3°, so they look like radians labelled as degrees"
    if np.abs(elevation).max() > 1.58:
        notes.append(f"{doubt}, with a colatitude. Give azimuth and elevation in degrees.")
        return directions
    notes.append(f"{doubt}, and are read as radians. Convert them to degrees.")
    return from_angles(np.degrees(azimuth), np.degrees(elevation))


def _late_energy(responses: np.ndarray, rate_hz: float) -> float:
    ends_s = onsets_s(responses, rate_hz)[..., None] + LENGTH_S
    late = np.arange(responses.shape[-1]) / rate_hz > ends_s
    return float(np.sum(responses[late] ** 2) / np.sum(responses**2))
