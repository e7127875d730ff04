"""How `net` learns: on the paper's loss, after a first phase on its DOA term if asked."""

from dataclasses import dataclass
from typing import Any

import jax
from flax import nnx

from fovbsm_jax.acoustics.stft import stft
from fovbsm_jax.filters.masks import soft_mask
from fovbsm_jax.filters.rig import Estimate, Rig, design_filters
from fovbsm_jax.methods.interface import Plan, Spectra
from fovbsm_jax.methods.learning import Batch, Learning, Terms
from fovbsm_jax.methods.net.crnn import FovNet, NetworkSize, input_image
from fovbsm_jax.methods.net.losses import doa_loss, view_losses


@dataclass(frozen=True)
class NetLearning(Learning):
    """A CRNN of this size for this many microphones. Its summary is the image that it reads."""

    mics: int
    size: NetworkSize
    one_array = True

    @property
    def summary_version(self) -> str:  # type: ignore[override]
        return f"net 1: {self.size.lags} lags to {self.size.most_lag}, {self.size.steps} steps"

    def build(self, seed: int, dtype: Any = None) -> FovNet:
        return FovNet(self.mics, self.size, nnx.Rngs(seed), dtype)

    def summarise(self, rig: Rig, context: None, spectra: Spectra) -> Any:
        return input_image(spectra, self.size)

    def doa_losses(self, module: FovNet, batch: Batch) -> Terms:
        return {"doa": doa_loss(module.predict(batch.summary), batch.angles_deg) * batch.has_talker}

    def losses(self, module: FovNet, rig: Rig, context: None, batch: Batch) -> Terms:
        spectra, reference = stft(batch.microphones, rig.hop), stft(batch.ears, rig.hop)
        terms = jax.vmap(view_losses, (None, 0, 0, 0, 0))(
            rig, module.predict(batch.summary), spectra, reference, batch.angles_deg
        )
        # Without a talker there is no true direction, and so no cue to get right.
        return {name: x if name == "nmse" else x * batch.has_talker for name, x in terms.items()}

    def attempt(
        self, module: FovNet, rig: Rig, context: None, scene: Batch
    ) -> tuple[Estimate, Plan]:
        view = jax.tree.map(lambda batch: batch[0], module.predict(scene.summary[None]))
        estimate = Estimate(soft_mask(view, rig.grid))
        return estimate, Plan(design_filters(rig, estimate))
