"""Arrays that lie on a line or in a plane, and so cannot tell some directions apart."""

import numpy as np

from fovbsm_jax.acoustics.arrays import FreeFieldArray, MicrophoneArray

_THIN_M = 5e-4
"""An array that extends less than this along an axis (RMS) is blind to it."""
_SIDES = ("front from back", "left from right", "above from below")
_ALONG_AN_AXIS = 0.95


def ambiguity(array: MicrophoneArray) -> str | None:
    """What the array cannot tell, if anything. Measured responses have no exact symmetry."""
    if not isinstance(array, FreeFieldArray):
        return None
    offsets_m = np.asarray(array.positions_m, float)
    # A rigid sphere is symmetric only about planes through its centre.
    if type(array) is FreeFieldArray:
        offsets_m = offsets_m - offsets_m.mean(0)
    extents, axes = np.linalg.eigh(offsets_m.T @ offsets_m / array.count)
    blind = axes[:, extents < _THIN_M**2]
    if not blind.size:
        return None
    shares = np.sum(blind**2, 1)
    sides = [side for side, share in zip(_SIDES, shares, strict=True) if share > _ALONG_AN_AXIS]
    if blind.shape[1] == 1:
        shape, lost = "in one plane", "a source from its mirror image in that plane"
    else:
        shape, lost = "on one line", "the directions around that line apart"
    return (
        f"the microphones lie {shape}, so they cannot tell "
        f"{' or '.join(sides) if len(sides) == blind.shape[1] else lost}. A source may be "
        "reported and heard at its mirror image; the front and the horizon are preferred."
    )
