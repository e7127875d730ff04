"""A data set's recipe, and drawing one scene from it. The defaults are the paper's."""

import dataclasses
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.limits import MAX_AUDIO_RATE_HZ, MIN_RATE_HZ
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.io.recipes import Range, check_limits, find_recipe, load_recipe
from fovbsm_jax.io.text import read_text
from fovbsm_jax.simulation.description import (
    MOUTH_M,
    Fault,
    FaultKind,
    Scene,
    Talker,
    Turns,
    Wearer,
)
from fovbsm_jax.simulation.pool import DevicePool
from fovbsm_jax.simulation.rooms import PAPER_ROOMS, Room, calibrated_absorption, image_sources

RATE_HZ = 16000
"""The paper's rate, at which networks are trained."""
SPLITS = ("train", "validation", "test")
BUILT_IN_FOLDER = Path(__file__).with_name("recipes")
_FAR_M = 1.0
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
        if self.far_share is not None and not self.distance_m[0] <= _FAR_M <= self.distance_m[1]:
            raise InputError(f"far_share needs a distance_m that includes {_FAR_M:g} m")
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


# Drawing one scene from a recipe.

_WALL_MARGIN_M = 0.1
_DRR_PATH_M_PER_S = 170
"""Sound's path in half of T60, which holds all but a thousandth of the reverberation."""
_HORIZON_DEG = 15.0
_WIND_SPREAD_DB = 6.0
_MOUTH_SPREAD_M = (0.008, 0.002, 0.01)


def _draw_room(recipe: DatasetRecipe, random: np.random.Generator) -> Room:
    room = recipe.rooms[random.integers(len(recipe.rooms))]
    if recipe.random_rooms:
        length = np.exp(random.uniform(np.log(4), np.log(20)))
        height = np.clip(1.8 + 0.2 * length * random.uniform(0.7, 1.3), 2.5, 6.5)
        size = np.array([*random.permutation([length, length * random.uniform(0.65, 1)]), height])
        head = [*random.uniform(0.8, size[:2] - 0.8), random.uniform(1.1, 1.9)]
        # T60 grows with volume as it does across the paper's three rooms.
        t60_s = float(0.3 * (size.prod() / 60) ** 0.45)
        room = Room(tuple(size.tolist()), t60_s, tuple(map(float, head)))  # type: ignore[arg-type]
    return dataclasses.replace(room, t60_s=room.t60_s * random.uniform(*recipe.t60_factor))


def _narrowed(recipe: DatasetRecipe, random: np.random.Generator) -> DatasetRecipe:
    """The recipe for one talker, who may be kept near the horizon, and within or beyond 1 m."""
    changes: dict = {}
    if random.random() < recipe.horizon_share:
        band = np.clip([-_HORIZON_DEG, _HORIZON_DEG], *recipe.elevation_deg)
        changes["elevation_deg"] = tuple(band.tolist())
    if recipe.far_share is not None:
        nearest, farthest = recipe.distance_m
        far = random.random() < recipe.far_share
        changes["distance_m"] = (_FAR_M, farthest) if far else (nearest, _FAR_M)
    return dataclasses.replace(recipe, **changes) if changes else recipe


def _draw_talker(recipe: DatasetRecipe, random: np.random.Generator, room: Room) -> Talker | None:
    """A talker, or None if this draw does not fit the room or the recipe."""

    def on_grid(span: Range, step: float) -> float:
        return float(random.choice(np.arange(span[0], span[1] + 1e-9, step)))

    azimuth, elevation = random.uniform(*recipe.azimuth_deg), recipe.elevation_deg[0]
    if recipe.azimuth_step_deg:
        azimuth = on_grid(recipe.azimuth_deg, recipe.azimuth_step_deg)
    if recipe.elevation_step_deg:
        elevation = on_grid(recipe.elevation_deg, recipe.elevation_step_deg)
    else:
        heights = np.sin(np.radians(recipe.elevation_deg))
        elevation = float(np.degrees(np.arcsin(random.uniform(*heights))))
    walk = 0.0
    if recipe.motion == "walk":
        walk = random.uniform(*recipe.walk_deg_per_s) * (-1 if azimuth > 0 else 1)
    level_db = recipe.level_spread_db * random.uniform(-0.5, 0.5)
    talker = Talker(azimuth, elevation, 1.0, level_db, walk)
    times_s = np.arange(0, recipe.duration_s + 0.2, 0.05) if walk else [0.0]
    reach_m = min(room.reach_m(talker.position_m(time_s)) for time_s in times_s)
    nearest, farthest = recipe.distance_m[0], min(recipe.distance_m[1], reach_m - _WALL_MARGIN_M)
    if farthest < nearest:
        return None
    distance_m = float(np.exp(random.uniform(np.log(nearest), np.log(farthest))))
    talker = dataclasses.replace(talker, distance_m=distance_m)
    if recipe.least_drr_db is not None:
        images = image_sources(
            room, talker.position_m(), _DRR_PATH_M_PER_S * room.t60_s + distance_m
        )
        energy = (images.gains(calibrated_absorption(room)) * distance_m / images.distances_m) ** 2
        if energy.sum() - 1 > 10 ** (-recipe.least_drr_db / 10):
            return None
    return talker


def _draw_talkers(
    recipe: DatasetRecipe, random: np.random.Generator, extra: np.random.Generator, room: Room
) -> list[Talker]:
    count = int(random.integers(recipe.talkers[0], recipe.talkers[1] + 1))
    if weights := recipe.talker_weights:
        count = recipe.talkers[0] + int(
            extra.choice(len(weights), p=np.divide(weights, sum(weights)))
        )
    talkers: list[Talker] = []
    closest = np.cos(np.radians(recipe.least_separation_deg)) + 1e-9
    for _ in range(1000):
        if len(talkers) < count and (new := _draw_talker(_narrowed(recipe, extra), random, room)):
            cosines = [
                new.position_m() @ t.position_m() / (new.distance_m * t.distance_m) for t in talkers
            ]
            talkers += [new] * bool(max(cosines, default=-1) <= closest)
    if len(talkers) < count:
        raise InputError(
            f"cannot place {count} talker(s) in {room}; widen distance_m or the angles, or lower "
            "least_drr_db or least_separation_deg"
        )
    return [
        dataclasses.replace(talker, kind="sound") if extra.random() < recipe.sound_share else talker
        for talker in talkers
    ]


def _draw_wearer(recipe: DatasetRecipe, random: np.random.Generator) -> Wearer | None:
    if random.random() >= recipe.wearer_share:
        return None
    mouth_m = MOUTH_M + random.uniform(-1, 1, 3) * _MOUTH_SPREAD_M
    return Wearer(random.uniform(*recipe.wearer_level_db), mouth_m=tuple(mouth_m.tolist()))


def _turns(recipe: DatasetRecipe, speakers: int) -> list[Turns]:
    """Each speaker's turns, which go round in order. Everyone has one, if only after the end."""
    starts = np.arange(0, max(recipe.duration_s, speakers * recipe.turn_s), recipe.turn_s).tolist()
    length_s = recipe.turn_s + recipe.overlap_s
    return [tuple((t, t + length_s) for t in starts[k::speakers]) for k in range(speakers)]


def _draw_faults(
    recipe: DatasetRecipe, random: np.random.Generator, microphones: int
) -> tuple[Fault, ...]:
    """Perhaps one faulty microphone, and perhaps wind on any number of them."""
    faults = []
    if random.random() < recipe.fault_share:
        kind = recipe.faults[random.integers(len(recipe.faults))]
        levels_db = {
            "hiss": random.uniform(*recipe.hiss_db),
            "wind": random.uniform(*recipe.wind_db),
            "gain": random.uniform(*recipe.fault_gain_db) * float(random.choice([-1, 1])),
        }
        start_s = recipe.duration_s * random.uniform(0.25, 0.75) if kind == "dead" else 0.0
        faults.append(
            Fault(int(random.integers(microphones)), kind, levels_db.get(kind, 0.0), start_s)
        )
    if random.random() < recipe.wind_share:
        exposed = random.permutation(microphones)[: random.integers(1, microphones + 1)]
        level_db = random.uniform(*recipe.wind_db)
        faults += [
            Fault(microphone, "wind", level_db - random.uniform(0, _WIND_SPREAD_DB))
            for microphone in sorted(exposed.tolist())
        ]
    return tuple(faults)


def draw_scene(
    recipe: DatasetRecipe, random: np.random.Generator, index: int, microphones: int = 1
) -> Scene:
    """One scene, for an array of so many microphones.

    `index` picks the head rotation, so that each has its share of the scenes. Whatever the paper's
    kind of scene does not need is drawn from child streams, so that asking for it moves no talker.
    """
    for_talkers, for_room, for_faults = random.spawn(3)
    (for_wearer,) = for_talkers.spawn(1)
    room = _draw_room(recipe, random)
    treble = max(room.treble_t60_factor * for_room.uniform(*recipe.treble_t60_factor), 0.1)
    room = dataclasses.replace(room, treble_t60_factor=treble)
    talkers = _draw_talkers(recipe, random, for_talkers, room)
    wearer = _draw_wearer(recipe, for_wearer)
    if recipe.motion == "turns":
        turns = _turns(recipe, len(talkers) + (wearer is not None))
        if wearer is not None:
            wearer = dataclasses.replace(wearer, turns_s=turns.pop(for_wearer.integers(len(turns))))
        talkers = [dataclasses.replace(t, turns_s=turns[k]) for k, t in enumerate(talkers)]
    sensor_snr_db = random.uniform(*recipe.sensor_snr_db) if recipe.sensor_snr_db else None
    diffuse_snr_db = random.uniform(*recipe.diffuse_snr_db) if recipe.diffuse_snr_db else None
    if (talkers or wearer) and for_room.random() >= recipe.diffuse_share:
        diffuse_snr_db = None
    return Scene(
        room,
        tuple(talkers),
        recipe.duration_s,
        recipe.yaw_deg[index % len(recipe.yaw_deg)],
        sensor_snr_db,
        diffuse_snr_db,
        recipe.gain_error_db,
        recipe.position_error_m,
        int(random.integers(2**31)),
        _draw_faults(recipe, for_faults, microphones),
        wearer,
    )
