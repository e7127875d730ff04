"""What is worked out once for a rig, in order to find and to render its wearer."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.ambisonics import is_ambisonic
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.io.stored import same_signature, signature
from fovbsm_jax.methods.voice.enrolled import Voice
from fovbsm_jax.methods.voice.mouth import Geometry
from fovbsm_jax.methods.voice.recognition import (
    BINS,
    Places,
    least_misfit,
    prepare_places,
    stands_out,
)
from fovbsm_jax.methods.voice.signature import Template, make_template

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
