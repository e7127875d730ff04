"""`beam` on a wearer's glasses. The frames of that voice take the path of `methods/voice`."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.methods.beam.render import analyse
from fovbsm_jax.methods.beam.streaming import Memory, advance
from fovbsm_jax.methods.engine import prepared
from fovbsm_jax.methods.interface import HISTORY, Plan, Spectra
from fovbsm_jax.methods.voice.method import Wearing, WithVoice, WithWearer
from fovbsm_jax.methods.voice.separation import VoicePath
from fovbsm_jax.methods.voice.tables import prepare_tables


def _of_others(estimate: Any) -> Any:
    return estimate.others if isinstance(estimate, WithVoice) else estimate


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WornBeam(Wearing):
    """`BeamWithWearer`, ready for one rig. It also remembers the last few frames."""

    def plan(self, rig: Rig, estimate: Any) -> Plan:
        return self.others.plan(rig, _of_others(estimate))

    def start_output(self, rig: Rig, estimate: Any, head_deg: Array) -> tuple[Memory, Spectra]:
        before = jnp.zeros((rig.array.count, HISTORY, rig.hop + 1), rig.design.whitener.dtype)
        return self.others.start_output(rig, _of_others(estimate), head_deg), before

    def render_hops(
        self, rig: Rig, memory: tuple[Memory, Spectra], estimate: Any, hops: Array, head_deg: Array
    ) -> tuple[tuple[Memory, Spectra], Array]:
        beam, spectra = self.others.method, analyse(hops)
        recent = jnp.concatenate([memory[1], spectra], 1)

        def own_voice(filters: Array) -> tuple[Array, Array]:
            def heard() -> tuple[Array, Array]:
                known = self.tables, estimate.learned, estimate.typical_ears
                path = VoicePath.beside(filters, *known)
                return path.render(self.tables.whitener, self.gain, recent)

            nothing = jnp.zeros_like(spectra, shape=(len(filters), *spectra.shape[1:]))
            return jax.lax.cond(estimate.present, heard, lambda: (nothing, nothing[0, :, 0].real))

        scene = _of_others(estimate).sources, spectra, head_deg
        voice = own_voice if isinstance(estimate, WithVoice) else None
        later, output = advance(beam.network, rig, beam.array, memory[0], *scene, voice)
        return (later, recent[:, -HISTORY:]), output


@dataclass(frozen=True)
class BeamWithWearer(WithWearer):
    """`beam`, and what the user has said of the wearer."""

    makes_ambisonics: ClassVar[bool] = True

    def prepare(self, rig: Rig) -> WornBeam:
        tables = prepare_tables(rig, self.voice, self.mics)
        flags: Any = np.array(self.gain, rig.grid.dtype), np.array(self.voice is not None)
        return WornBeam(prepared(self.method, rig), tables, *flags)
