"""Scoring a grid of fixed fields of view, in chunks of one shape that are compiled once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Complex, Float
from numpy.typing import ArrayLike

from fovbsm_jax.acoustics.stft import stft
from fovbsm_jax.compiling.running_ahead import running_ahead
from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation.scoring.measures import without_bulk_delay
from fovbsm_jax.evaluation.sharding import local_mesh, sharded_map
from fovbsm_jax.filters.masks import BETA, FieldOfView, hard_mask, soft_mask
from fovbsm_jax.filters.rig import Estimate, Rig, design_filters
from fovbsm_jax.filters.solve import REGULARISATION
from fovbsm_jax.io.text import suggestion
from fovbsm_jax.metrics.nmse import filtered_nmse_db

LIMITS = {
    "beta": (0, 1),
    "regularisation": (1e-9, 1e9),
    "azimuth_deg": (-360, 360),
    "elevation_deg": (-90, 90),
    "azimuth_aperture_deg": (0, 180),
    "elevation_aperture_deg": (0, 180),
}
PAPER_SETTINGS: dict = {"beta": BETA, "regularisation": REGULARISATION} | FieldOfView()._asdict()
_MOST_POINTS = 10**7


class Sweep(NamedTuple):
    """What `sweep` returns: the NMSE of the filtered STFT, averaged over all bins and scenes.

    Attributes:
        axes: Each swept setting's values, in the order of the axes of `nmse_db`.
        nmse_db: The NMSE in dB at each point of the grid, with the ear last.
        bsm_db: That of BSM on the same scenes, with the rig's λ, for each ear.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> result = fb.Sweep({"beta": np.array([0.1, 0.2])}, -np.ones((2, 2)), np.zeros(2))
        >>> (result.nmse_db - result.bsm_db).shape
        (2, 2)
    """

    axes: dict[str, np.ndarray]
    nmse_db: Float[np.ndarray, "*grid ear"]
    bsm_db: Float[np.ndarray, " ear"]

    def best(self) -> dict[str, float]:
        """The point with the lowest NMSE over both ears.

        Returns:
            The value of each swept setting there.

        Example:
            >>> import numpy as np
            >>> import fovbsm_jax as fb
            >>> nmse_db = np.array([[-5.0, -5.0], [-7.0, -4.0]])
            >>> fb.Sweep({"beta": np.array([0.1, 0.2])}, nmse_db, np.zeros(2)).best()
            {'beta': 0.2}
        """
        index = np.unravel_index(np.nanargmin(self.nmse_db.mean(-1)), self.nmse_db.shape[:-1])
        return {name: float(x[k]) for (name, x), k in zip(self.axes.items(), index, strict=True)}


def checked_axis(name: str, values: ArrayLike) -> np.ndarray:
    """One setting's values as a vector."""
    if name not in LIMITS:
        raise InputError(f"there is no setting '{name}' to sweep. {suggestion(name, LIMITS)}")
    axis, (least, most) = np.atleast_1d(np.asarray(values, float)), LIMITS[name]
    if axis.ndim != 1 or not axis.size or not np.all((least <= axis) & (axis <= most)):
        raise InputError(
            f"{name} is {values!s}; give one or more numbers from {least:g} to {most:g}."
        )
    return axis


@functools.partial(jax.jit, static_argnames=("soft", "mesh"))
def _solve_chunk(rig: Rig, points: dict[str, Array], soft: bool, mesh: Mesh) -> Array:
    def one(point: dict[str, Array], rig: Rig) -> Array:
        view = FieldOfView(*(point[name] for name in FieldOfView._fields))
        weights = (soft_mask if soft else hard_mask)(view, rig.grid, point["beta"])
        return design_filters(rig, Estimate(weights, regularisation=point["regularisation"]))

    return sharded_map(one, mesh, points, rig)


@functools.partial(jax.jit, static_argnames="mesh")
def _add_scene(
    totals_db: Float[Array, "point ear"],
    rig: Rig,
    filters: Complex[Array, "point bin ear mic"],
    microphones: Array,
    ears: Array,
    mesh: Mesh,
) -> Float[Array, "point ear"]:
    spectra, reference = (stft(x, rig.hop) for x in without_bulk_delay(rig, microphones, ears))

    def one(point: Array, spectra: Array, reference: Array) -> Array:
        return filtered_nmse_db(point, spectra, reference, rig.frequencies_hz).mean(1)

    return totals_db + sharded_map(one, mesh, filters, spectra, reference)


def _checked_scene(rig: Rig, scene: Sequence[Any]) -> tuple[Any, Any]:
    microphones, ears = getattr(scene, "signals", scene)[:2]
    length = np.shape(ears)[-1]
    if (np.shape(microphones), np.shape(ears)) != ((rig.array.count, length), (2, length)):
        raise InputError(
            f"a scene has microphones {np.shape(microphones)} and ears {np.shape(ears)}; they must "
            f"be ({rig.array.count}, samples) and (2, samples)."
        )
    return microphones, ears


def sweep(
    rig: Rig,
    scenes: Sequence[Sequence[Any]],
    *,
    soft: bool = False,
    chunk: int = 64,
    progress: Callable[[int, int], None] = lambda done, total: None,
    **settings: ArrayLike,
) -> Sweep:
    """Score FoV-BSM at every combination of the `settings`' values.

    The points are solved and scored in batches, which are split among all local devices. The
    sums stay there, and a batch is read only once the next has been started. Each length of scene
    compiles once.

    Args:
        rig: The array and the HRTFs, at the scenes' rate. Its `magls` is the sweep's.
        scenes: Each is (microphones, ears), as `Simulator.simulate` gives them, or a scene of a
            `Dataset`. They are read once for each batch.
        soft: Use `soft_mask` in the place of `hard_mask`.
        chunk: The points in a batch. It is rounded up to a multiple of the number of devices.
        progress: Called with the points done and the points in all.
        **settings: Values for `beta`, `regularisation` (λ) and the four fields of `FieldOfView`.
            Those left out are the paper's baseline and the rig's λ.

    Returns:
        The NMSE at each point, and BSM's.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> rig = fb.prepare_rig(fb.load_array("aria5"), fb.load_hrtf())
        >>> noise = np.random.default_rng(0).normal(size=(7, 4000))
        >>> fb.sweep(rig, [(noise[:5], noise[5:])], beta=[0.1, 0.2, 0.4], chunk=4).nmse_db.shape
        (3, 2)
    """
    axes = {name: checked_axis(name, values) for name, values in settings.items()}
    shape = tuple(map(len, axes.values()))
    count = int(np.prod(shape, dtype=float))
    if not len(scenes) or chunk < 1:
        raise InputError("a sweep needs at least one scene, and a chunk of at least one point.")
    if count > _MOST_POINTS:
        raise InputError(f"the grid has {count:,} points. Keep it to {_MOST_POINTS:,}.")
    if getattr(scenes, "rate_hz", rig.rate_hz) != rig.rate_hz:
        raise InputError(f"the rig is for {rig.rate_hz} Hz. Prepare it at the scenes' rate.")
    mesh = local_mesh()
    chunk = -(-chunk // mesh.size) * mesh.size
    rig = jax.device_put(rig, NamedSharding(mesh, PartitionSpec()))
    fixed = PAPER_SETTINGS | {"regularisation": rig.design.regularisation}
    zeros = np.zeros((chunk, 2), rig.grid.dtype)
    zeros = jax.device_put(zeros, NamedSharding(mesh, PartitionSpec("batch")))

    def start_chunk(start: int) -> Array:
        """Points beyond the grid are BSM: one is the reference, and others fill the last chunk."""
        flat = start + np.arange(chunk)
        places = np.unravel_index(flat % count, shape or (1,))
        swept = {name: x[k] for (name, x), k in zip(axes.items(), places, strict=False)}
        points = {
            name: np.where(flat < count, (fixed | swept)[name], bsm).astype(rig.grid.dtype)
            for name, bsm in (fixed | {"beta": 1.0}).items()
        }
        filters, totals_db = _solve_chunk(rig, points, soft, mesh), zeros
        for scene in scenes:
            totals_db = _add_scene(totals_db, rig, filters, *_checked_scene(rig, scene), mesh)
        return totals_db

    chunks = []
    for totals_db in running_ahead(map(start_chunk, range(0, count + 1, chunk))):
        chunks.append(np.asarray(totals_db, float))
        progress(min(len(chunks) * chunk, count), count)
    means = np.concatenate(chunks) / len(scenes)
    return Sweep(axes, means[:count].reshape(*shape, 2), means[count])
