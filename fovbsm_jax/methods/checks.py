"""Checks on what a method returns, with messages that name the method and the part."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.rig import Estimate, Rig, Sources


def _parts(estimate: Estimate) -> dict[str, Any]:
    parts = {name: x for name, x in estimate._asdict().items() if name != "sources"}
    if estimate.sources is not None:
        parts |= {f"sources.{name}": x for name, x in estimate.sources._asdict().items()}
    return {name: x for name, x in parts.items() if x is not None}


def _allowed_shapes(rig: Rig, sources: int) -> dict[str, list[tuple[int, ...]]]:
    bins, mics = rig.hop + 1, rig.array.count
    return {
        "weights": [(len(rig.grid),)],
        "regularisation": [(bins,), (bins, mics), (1, mics), (1,), ()],
        "phase_share": [(bins,), (1,), ()],
        "sources.directions": [(sources, 3)],
        "sources.nearness": [(sources,), ()],
        "sources.strengths": [(bins, sources), (1, sources), (sources,), ()],
    }


def check_shapes(method: str, rig: Rig, estimate: Any) -> Estimate:
    """The estimate in the rig's precision, if every part has a shape that the solve takes."""
    if not isinstance(estimate, Estimate):
        raise InputError(
            f"{method}: `estimate` returned {type(estimate).__name__}. Return an Estimate, such "
            "as fb.Estimate(weights=...)."
        )
    count = 0
    if estimate.sources is not None:
        if not isinstance(estimate.sources, Sources):
            raise InputError(f"{method}: the estimate's sources must be fb.Sources.")
        count = max(jnp.asarray(estimate.sources.directions).size // 3, 1)
    allowed = _allowed_shapes(rig, count)
    for name, part in _parts(estimate).items():
        values = jnp.asarray(part)
        if values.shape not in allowed[name]:
            raise InputError(
                f"{method}: the estimate's {name} has the shape {values.shape}; it must be "
                f"{allowed[name][0]}."
            )
        if jnp.iscomplexobj(values):
            raise InputError(f"{method}: the estimate's {name} is complex; it must be real.")

    def as_real(part: Any) -> Any:
        return None if part is None else jnp.asarray(part, rig.grid.dtype)

    sources = estimate.sources
    if sources is not None:
        directions, nearness, strengths = map(as_real, sources)
        rows = len(jnp.atleast_2d(strengths))
        sources = Sources(
            directions,
            jnp.broadcast_to(nearness, (count,)),
            jnp.broadcast_to(strengths, (rows, count)),
        )
    weights, _, regularisation, phase_share = estimate
    return Estimate(as_real(weights), sources, as_real(regularisation), as_real(phase_share))


def check_values(method: str, estimate: Estimate, time_s: float) -> None:
    """Raise if the estimate for the sound from `time_s` on is not finite, or negative powers."""
    for name, part in _parts(jax.device_get(estimate)).items():
        if not np.isfinite(part).all():
            raise InputError(
                f"{method}: the estimate's {name} has NaN or infinite values, for the sound from "
                f"{time_s:.1f} s on. Guard its divisions and logarithms: bins can be silent."
            )
        if name in ("regularisation", "sources.strengths") and np.any(part < 0):
            raise InputError(f"{method}: the estimate's {name} is negative; it is a power.")


def check_output(method: str, samples: np.ndarray) -> np.ndarray:
    """The samples, if they are finite. This catches what compiled tracking cannot report."""
    if not np.isfinite(samples).all():
        raise InputError(
            f"{method}: its estimate or its plan has NaN or infinite values, so the output would "
            "too. Guard its divisions and logarithms: bins can be silent."
        )
    return samples
