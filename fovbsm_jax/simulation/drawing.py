"""Drawing one scene from a recipe."""

import dataclasses

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.simulation.description import MOUTH_M, Fault, Scene, Talker, Turns, Wearer
from fovbsm_jax.simulation.ranges import Range
from fovbsm_jax.simulation.recipe import FAR_M, DatasetRecipe
from fovbsm_jax.simulation.rooms import Room, calibrated_absorption, image_sources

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
        changes["distance_m"] = (FAR_M, farthest) if far else (nearest, FAR_M)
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
