"""A data set's recipe. The defaults are the paper's."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.limits import MAX_AUDIO_RATE_HZ, MIN_RATE_HZ
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.recipes import find_recipe, load_recipe
from fovbsm_jax.io.text import read_text
from fovbsm_jax.simulation.description import FaultKind
from fovbsm_jax.simulation.pool import DevicePool
from fovbsm_jax.simulation.ranges import Range, check_limits
from fovbsm_jax.simulation.rooms import PAPER_ROOMS, Room

RATE_HZ = 16000
"""The paper's rate, at which networks are trained."""
SPLITS = ("train", "validation", "test")
BUILT_IN_FOLDER = Path(__file__).with_name("recipes")
FAR_M = 1.0
"""`far_share` of the talkers are drawn beyond this distance."""
_FLATTENED_LINK = re.compile(r"\.\./fovbsm_jax/simulation/recipes/(\w+\.toml)")
"""The recipes in `data/` are links. Git on Windows writes each as a file that names its target."""
_SHARES = ("horizon", "far", "sound", "diffuse", "fault", "wind", "wearer")


@dataclass(frozen=True)
class DatasetRecipe:
    """How many scenes, and what they are drawn from. A range is [least, most]."""

    seed: int = 0
    train: int = 9600
    validation: int = 1200
    test: int = 1200
    duration_s: float = 3.0
    rooms: tuple[Room, ...] = PAPER_ROOMS
    random_rooms: bool = False
    t60_factor: Range = (1.0, 1.0)
    azimuth_deg: Range = (-60.0, 60.0)
    azimuth_step_deg: float = 5.0
    elevation_deg: Range = (-30.0, 30.0)
    elevation_step_deg: float = 3.0
    distance_m: Range = (0.2, 12.3)
    least_drr_db: float | None = None
    talkers: tuple[int, int] = (1, 1)
    least_separation_deg: float = 20.0
    level_spread_db: float = 0.0
    motion: Literal["still", "turns", "walk"] = "still"
    turn_s: float = 3.0
    walk_deg_per_s: Range = (10.0, 30.0)
    yaw_deg: tuple[float, ...] = (0.0,)
    sensor_snr_db: Range | None = None
    diffuse_snr_db: Range | None = None
    gain_error_db: float = 0.0
    position_error_m: float = 0.0
    near_field: bool = False
    treble_t60_factor: Range = (1.0, 1.0)
    talker_weights: tuple[float, ...] = ()
    horizon_share: float = 0.0
    far_share: float | None = None
    sound_share: float = 0.0
    diffuse_share: float = 1.0
    fault_share: float = 0.0
    faults: tuple[FaultKind, ...] = ("hiss", "wind", "dead", "inverted", "gain")
    hiss_db: Range = (-10.0, 5.0)
    fault_gain_db: Range = (6.0, 15.0)
    wind_share: float = 0.0
    wind_db: Range = (-5.0, 10.0)
    wearer_share: float = 0.0
    wearer_level_db: Range = (6.0, 20.0)
    overlap_s: float = 0.0
    rate_hz: int = RATE_HZ
    devices: DevicePool | None = None

    def __post_init__(self) -> None:
        limits = {
            **dict.fromkeys(("seed", *SPLITS), (0, 2**31)),
            **dict.fromkeys(("sensor_snr_db", "diffuse_snr_db", "least_drr_db"), (-60, 200)),
            **dict.fromkeys(
                ("azimuth_step_deg", "elevation_step_deg", "least_separation_deg"), (0, 180)
            ),
            **dict.fromkeys(("azimuth_deg", "walk_deg_per_s"), (-360, 360)),
            **dict.fromkeys(("level_spread_db", "gain_error_db"), (0, 40)),
            **dict.fromkeys(("duration_s", "turn_s"), (0.1, 600)),
            "t60_factor": (0.2, 5),
            "elevation_deg": (-90, 90),
            "distance_m": (0.15, 1000),
            "talkers": (0, 16),
            "position_error_m": (0, 0.02),
            **{f"{name}_share": (0, 1) for name in _SHARES},
            **dict.fromkeys(("hiss_db", "wind_db"), (-100, 60)),
            "fault_gain_db": (0, 60),
            "wearer_level_db": (-40, 40),
            "overlap_s": (0, 600),
            "rate_hz": (MIN_RATE_HZ, MAX_AUDIO_RATE_HZ),
            "treble_t60_factor": (0.1, 1),
        }
        check_limits(self, limits)
        if not (self.rooms and self.yaw_deg and self.train + self.validation + self.test):
            raise InputError("rooms and yaw_deg must not be empty, and one split must have scenes")
        if self.talkers[0] == 0 and self.diffuse_snr_db is None and self.wearer_share < 1:
            raise InputError("a scene with no talkers would be silent; set diffuse_snr_db")
        counts, weights = self.talkers[1] - self.talkers[0] + 1, self.talker_weights
        if weights and not (len(weights) == counts and min(weights) >= 0 < sum(weights) < np.inf):
            raise InputError(
                f"talker_weights is {weights}; give {counts}, one for each count of talkers, "
                "none negative and not all 0"
            )
        if self.far_share is not None and not self.distance_m[0] <= FAR_M <= self.distance_m[1]:
            raise InputError(f"far_share needs a distance_m that includes {FAR_M:g} m")
        if self.fault_share and not self.faults:
            raise InputError("faults must not be empty while fault_share is above 0")
        if self.devices and self.position_error_m:
            raise InputError("position_error_m is for one array; a pool has devices.refit_m")
        if self.devices and self.rate_hz > RATE_HZ:
            raise InputError(
                f"rate_hz is {self.rate_hz}, but a pool of devices has responses for {RATE_HZ} at "
                "most. Lower it, or leave out [devices]."
            )

    @property
    def splits(self) -> list[str]:
        """The splits that have scenes."""
        return [split for split in SPLITS if getattr(self, split)]

    def device_count(self, split: str) -> int:
        """How many devices the split's scenes take turns on."""
        return min(getattr(self.devices, split), getattr(self, split)) if self.devices else 1


def load_dataset_recipe(name_or_path: StrPath) -> DatasetRecipe:
    """The recipe in a TOML file, or the built-in one of this name."""
    path = find_recipe(name_or_path, BUILT_IN_FOLDER)
    if link := _FLATTENED_LINK.fullmatch(read_text(path).strip()):
        path = BUILT_IN_FOLDER / link[1]
    return load_recipe(path, DatasetRecipe)
