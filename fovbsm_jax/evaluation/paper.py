"""The paper's simulation results, under the names that ours have."""

import tomllib
from importlib.resources import files
from typing import Any

RESULTS: dict[str, Any] = tomllib.loads(
    files("fovbsm_jax.evaluation").joinpath("paper.toml").read_text(encoding="utf-8")
)
MEAN_APERTURE_DEG = (36.0, 80.0)
BSM_EARS_DB = (-6.13, -5.46)
SENSITIVITY_DB: dict[str, dict[float, tuple[float, float]]] = {
    "beta": {
        0.1: (-1.42, -0.29),
        0.2: (-1.36, -0.32),
        0.4: (-0.80, -0.03),
        0.6: (-0.52, 0.05),
        0.8: (-0.41, 0.12),
    },
    "azimuth_aperture_deg": {
        20: (1.21, 0.52),
        45: (-1.32, -0.09),
        60: (-1.36, -0.32),
        90: (-1.02, -0.27),
        120: (-0.51, 0.29),
    },
    "elevation_aperture_deg": {
        10: (-1.00, -0.25),
        20: (-1.36, -0.32),
        45: (-1.27, -0.73),
        60: (-1.03, -0.66),
        90: (-0.84, -0.28),
    },
}
"""NMSE less that of BSM, for the left and the right ear, with one setting varied."""
