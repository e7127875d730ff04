"""The losses of the learned stage of `focus`. It is scored on resynthesised waveforms."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.stft import istft, stft
from fovbsm_jax.filters.apply import reproduced_hrtf
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.filters.solve import Filters
from fovbsm_jax.methods.focus.lessons import Lesson
from fovbsm_jax.methods.interface import HISTORY, Plan
from fovbsm_jax.methods.learning import Terms, plan_output
from fovbsm_jax.metrics.cues import icld_db, stft_ild_db
from fovbsm_jax.metrics.nmse import nmse_db
from fovbsm_jax.metrics.timbre import timbre_errors

_WHOLE_FRAMES = slice(1, -2)
"""The frames that the edges of a crop do not touch."""
_STEADY_SHARE = 0.25
"""The steady filters' share of the colouration term. They are all that an export holds."""
_DULLNESS_COST = 2.0
"""Too little treble costs this much more than too much, which offsets the NMSE's pull."""

Ears = Complex[Array, "ear frame bin"]


def _source_level_error_db(rig: Rig, lesson: Lesson, filters: Filters) -> Array:
    """The error of the strongest source's level difference above the crossover, or 0 for none."""
    reproduced = reproduced_hrtf(filters, lesson.steering[..., :1])[..., 0]
    error_db = icld_db(reproduced) - icld_db(lesson.ears[..., 0])
    present = lesson.summary.sources.strengths[0, 0] > 0
    return jnp.abs(error_db[rig.design.crossover_bin :]).mean() * present


def _timbre_terms(rig: Rig, output: Ears, steady: Ears, reference: Ears) -> Terms:
    errors = timbre_errors(output, reference, rig.frequencies_hz)
    steady_db = timbre_errors(steady, reference, rig.frequencies_hz)["colouration_db"]
    return {
        "colouration": (1 - _STEADY_SHARE) * errors["colouration_db"] + _STEADY_SHARE * steady_db,
        "treble": jnp.maximum(errors["treble_db"], -_DULLNESS_COST * errors["treble_db"]),
        "coherence": errors["coherence_error"],
        "band_ild": errors["band_ild_error_db"],
    }


def scene_losses(
    rig: Rig,
    lesson: Lesson,
    plan: Plan,
    microphones: Float[Array, "mic sample"],
    ears: Float[Array, "2 sample"],
) -> Terms:
    """NMSE with and without the frame-by-frame part, timbre, coherence and level differences."""
    frequencies_hz, spectra = rig.frequencies_hz, stft(microphones, rig.hop)
    # The steady filters are not blamed for the wearer's frames, which they never render.
    only_wearer: Any = lesson.wearer
    steady = plan_output(Plan(plan.filters, only_wearer), spectra)[:, HISTORY:]
    waveform = istft(plan_output(plan, spectra)[:, HISTORY:], microphones.shape[-1])
    output, steady, reference = (
        x[:, _WHOLE_FRAMES]
        for x in (stft(waveform, rig.hop), steady, stft(ears, rig.hop)[:, HISTORY:])
    )
    heard_db, wanted_db = (stft_ild_db(x, frequencies_hz) for x in (output, reference))
    return _timbre_terms(rig, output, steady, reference) | {
        "nmse": nmse_db(output, reference, frequencies_hz).mean(),
        "steady": nmse_db(steady, reference, frequencies_hz).mean(),
        "output_ild": jnp.abs(heard_db - wanted_db).mean(),
        "ild": _source_level_error_db(rig, lesson, plan.filters),
    }
