"""What is worked out once for a rig, in order to find and to render its wearer."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex

from fovbsm_jax.filters.ambisonics import is_ambisonic
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.methods.voice.enrolled import Voice
from fovbsm_jax.methods.voice.fit import require_fit
from fovbsm_jax.methods.voice.mouth import Geometry
from fovbsm_jax.methods.voice.recognition import BINS, Places, prepare_places
from fovbsm_jax.methods.voice.signature import Template, make_template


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
