"""The wearer in one training clip: what `survey` and `Wearing.plan` do, as traced functions."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.methods.interface import Spectra
from fovbsm_jax.methods.voice.mouth import typical_ears
from fovbsm_jax.methods.voice.recognition import Activity
from fovbsm_jax.methods.voice.separation import Separation, VoicePath
from fovbsm_jax.methods.voice.signature import learn
from fovbsm_jax.methods.voice.survey import open_edges, recognise, with_lead_in
from fovbsm_jax.methods.voice.tables import Tables


class Parted(NamedTuple):
    """A clip, divided between a method and the wearer."""

    others: Spectra
    """What the method gets to hear."""
    separation: Separation
    """What renders the wearer's frames. It has no `others` yet."""


def part_clip(rig: Rig, tables: Tables, spectra: Spectra) -> Parted:
    """Recognise the wearer as an offline renderer does."""
    _, speaks, covered = recognise(tables.places, Activity.start(tables.places.dtype), spectra)
    present: Bool[Array, ""] = speaks.any()
    learned = learn(tables.template, jnp.zeros_like(tables.template.start), spectra, speaks)
    path = VoicePath.solve(rig, tables, learned, typical_ears(rig))
    # A frame is centred on the edge before its hop.
    heard = open_edges(with_lead_in(speaks, covered))[:-1]
    separation = Separation(None, present, path, tables.whitener, jnp.ones((), rig.grid.dtype))
    return Parted(spectra * heard[None, :, None], separation)
