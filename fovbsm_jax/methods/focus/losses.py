"""The losses of the learned stage of `focus`. It is scored on resynthesised waveforms."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fovbsm_jax.acoustics.stft import istft, stft
from fovbsm_jax.filters.apply import apply_filters, reproduced_hrtf
from fovbsm_jax.filters.rig import Rig, source_columns
from fovbsm_jax.methods.focus.evidence import HISTORY
from fovbsm_jax.methods.focus.plan import make_plan
from fovbsm_jax.methods.focus.refiner import Refiner
from fovbsm_jax.methods.focus.search import Searcher
from fovbsm_jax.methods.focus.summary import Summary
from fovbsm_jax.methods.focus.variation import vary
from fovbsm_jax.methods.learning import Batch, Terms
from fovbsm_jax.metrics.cues import icld_db, stft_ild_db
from fovbsm_jax.metrics.nmse import nmse_db


def focus_losses(refiner: Refiner, rig: Rig, searcher: Searcher, batch: Batch) -> Terms:
    """NMSE with and without the frame-by-frame part, and level errors: the output's, a source's."""

    def one_scene(summary: Summary, microphones: Array, ears: Array) -> Terms:
        filters, variation = make_plan(rig, searcher, refiner(rig, summary))
        assert variation is not None
        spectra, reference = stft(microphones, rig.hop), stft(ears, rig.hop)[:, HISTORY + 1 : -2]
        steady = apply_filters(filters, spectra[:, HISTORY:])
        varied = istft(steady + vary(variation, spectra), microphones.shape[-1])
        outputs = {"steady": steady[:, 1:-2], "nmse": stft(varied, rig.hop)[:, 1:-2]}
        terms = {
            name: nmse_db(x, reference, rig.frequencies_hz).mean() for name, x in outputs.items()
        }
        heard, wanted = (stft_ild_db(x, rig.frequencies_hz) for x in (outputs["nmse"], reference))
        terms["output_ild"] = jnp.abs(heard - wanted).mean()

        steering, hrtf, _ = source_columns(
            rig, summary.sources._replace(strengths=jnp.ones((1, 1)))
        )
        error = icld_db(reproduced_hrtf(filters, steering)[..., 0]) - icld_db(hrtf[..., 0])
        return terms | {
            "ild": jnp.abs(error[rig.design.crossover_bin :]).mean()
            * (summary.sources.strengths[0, 0] > 0)
        }

    return jax.vmap(one_scene)(batch.summary, batch.microphones, batch.ears)
