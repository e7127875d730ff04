"""Floors under the learned controls, where training teaches too little caution.

Rooms send much of their sound from above and below. For an array that was measured on the horizon
alone, neither its response to that nor its ears' is known, and the simulator's smooth heads
understate the difference. Those floors were chosen on real glasses in a meeting room. Training
leaves them out, since it would learn to undo them.
"""

import numpy as np

from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.methods.fixed import TUNED_REGULARISATION
from fovbsm_jax.methods.focus.controls import Controls
from fovbsm_jax.methods.focus.traits import Traits

_SHARPNESS = 4
"""Leaves little caution for an array that is known 30° up and down."""
_FULL_FROM_HZ = 400.0
"""Below this, sound from any elevation is nearly the same at the microphones and at the ears."""
_LEAST_FILL = 0.95
_LIFT_HZ, _LIFT_DB = (3000.0, 5000.0), (0.0, 1.4)
"""In a real room the ears had more treble than the horizon's responses let one expect."""
_RUMBLE_HZ, _RUMBLE_REGULARISATION = 200.0, 0.1
"""The lowest bins are too few for the noise limiter, so their filters must raise little noise."""


def with_caution(rig: Rig, traits: Traits, controls: Controls) -> Controls:
    """The controls with floors on λ and on the fill, and with the fill's treble lifted."""
    assert controls.fill is not None and controls.estimate.regularisation is not None
    unknown = traits.flatness**_SHARPNESS
    rising = np.minimum(rig.frequencies_hz / _FULL_FROM_HZ, 1).astype(np.float32) ** 2
    least_regularisation = TUNED_REGULARISATION * unknown * rising
    least_regularisation += _RUMBLE_REGULARISATION * (rig.frequencies_hz < _RUMBLE_HZ)
    regularisation = controls.estimate.regularisation + least_regularisation[:, None]
    least_fill = _LEAST_FILL * unknown
    share = least_fill + (1 - least_fill) * controls.fill.share
    lift_db = unknown * np.interp(rig.frequencies_hz, _LIFT_HZ, _LIFT_DB).astype(np.float32)
    return controls._replace(
        estimate=controls.estimate._replace(regularisation=regularisation),
        fill=controls.fill._replace(share=share, lift=10 ** (lift_db / 10)),
    )
