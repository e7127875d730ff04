"""Where the sources of a SOFA file are, as its listener sees them."""

import numpy as np

from fovbsm_jax.io.sofa.file import SofaFile

_FRONT, _UP = np.array([1.0, 0, 0]), np.array([0.0, 0, 1])


def from_angles(azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
    """Unit vectors, in float64."""
    azimuth, elevation = np.radians(azimuth_deg), np.radians(elevation_deg)
    radius = np.cos(elevation)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), np.sin(elevation)], -1)


def source_positions(file: SofaFile, measurements: int, emitters: int) -> np.ndarray:
    """[measurement × emitter, 3] in the listener's frame, whichever of the two was moved."""
    sources = _positions(file, "SourcePosition", "M", far=emitters == 1)[:, None]
    if emitters > 1:
        sources = sources + _positions(file, "EmitterPosition", "ME")
    offsets = sources - _listener_positions(file)[:, None]
    front = _orientation(file, "ListenerView", _FRONT)
    left = np.cross(_orientation(file, "ListenerUp", _UP), front)
    left = _unit(left, _unit(np.cross(_UP, front), np.cross(_UP, _FRONT)))
    axes = np.stack(np.broadcast_arrays(front, left, np.cross(front, left)), -1)
    return np.broadcast_to(offsets @ axes, (measurements, emitters, 3)).reshape(-1, 3)


def receiver_positions(file: SofaFile) -> np.ndarray:
    """[receiver, 3] as the file states them; one row of zeros if it does not."""
    return _positions(file, "ReceiverPosition", "MR", default=np.zeros(3))[0]


def first_receiver_is_right(file: SofaFile) -> bool:
    """Whether `ReceiverPosition` lists the right ear first."""
    y = receiver_positions(file)[:, 1]
    return bool(y[0] < y[-1])


def outer_shell(positions: np.ndarray) -> np.ndarray:
    """Which positions to use: of several radii, the largest that is well covered."""
    radii = np.linalg.norm(positions, axis=-1)
    distinct = len(np.unique(np.round(positions / radii[:, None], 3), axis=0))
    # One rig's loudspeakers may stand at somewhat different distances.
    if radii.max() < (1.5 if distinct > 0.75 * len(radii) else 1.03) * radii.min():
        return np.full(len(radii), True)
    ordered = np.sort(radii)
    counts = np.searchsorted(ordered, ordered, "right") - np.searchsorted(ordered, 0.97 * ordered)
    outer = ordered[counts >= counts.max() / 2][-1]
    return (radii <= outer) & (radii >= 0.97 * outer)


def _listener_positions(file: SofaFile) -> np.ndarray:
    """A listener who is nowhere else is at the origin, even if the file has NaN for that."""
    positions = _positions(file, "ListenerPosition", "M", np.zeros(3))
    known = np.where(np.isfinite(positions), positions, 0)
    if known.any() and not np.isfinite(positions).all():
        raise file.error("ListenerPosition is missing in places. Fill it in.")
    return known


def _positions(
    file: SofaFile, name: str, axes: str, default: object = None, far: bool = False
) -> np.ndarray:
    """Cartesian coordinates. `far` sources may give their distance as 0 or infinity."""
    values = file.values(name, axes + "C", default)
    if values.shape[-1] != 3:
        raise file.error(f"{name} does not have three coordinates. Export the set again.")
    units = file.text(f"{name}_Units").lower()
    angular = "deg" in units or "rad" in units or (far and not units)
    kind = file.text(f"{name}_Type").lower() or ("spherical" if angular else "cartesian")
    if kind == "cartesian":
        return values
    if kind != "spherical":
        raise file.error(
            f"{name} is given as {kind}, not as positions. "
            "Sample the set on a grid of directions and export that."
        )
    azimuth, elevation, radius = np.moveaxis(values, -1, 0)
    if "rad" in units:
        if (np.abs(elevation) > 2 * np.pi).any():
            raise file.error(f"{name} is labelled as radians, but has degrees. Correct its Units.")
        azimuth, elevation = np.degrees(azimuth), np.degrees(elevation)
    if far:
        radius = np.where(np.isfinite(radius) & (radius > 0), radius, 1)
    return radius[..., None] * from_angles(azimuth, elevation)


def _orientation(file: SofaFile, name: str, default: np.ndarray) -> np.ndarray:
    values = file.values(name, "MC", default)
    if values.shape[-1] != 3 or np.isnan(values).all():
        return default[None]
    # Both vectors have the type of the view. A radius of 0 gives away a mislabelled [1, 0, 0].
    if file.text("ListenerView_Type").lower() == "spherical" and values[:, 2].all():
        if name == "ListenerUp" and (values == _UP).all():  # The Cartesian default, left in.
            return _UP[None]
        return from_angles(values[:, 0], values[:, 1])
    return _unit(values, default)


def _unit(vectors: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(norms > 1e-9, vectors / np.maximum(norms, 1e-9), fallback)
