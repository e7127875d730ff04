"""Where a scene's talkers really are, and how much of a recording comes from given places."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.numerics import einsum, normalise, power, unit_peak
from fovbsm_jax.acoustics.stft import stft
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.simulation.scenes import Scene, Talker

BAND_HZ = (500.0, 4000.0)
"""pyroomacoustics' default band for localisation."""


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
