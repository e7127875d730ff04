"""A pool of devices drawn at random: what each truly is, and what a method is told of it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from fovbsm_jax.acoustics.arrays import FreeFieldArray, MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.errors import InputError
from fovbsm_jax.simulation.layouts import Form, draw_ear_pair, draw_layout, outside_head
from fovbsm_jax.simulation.measuring import draw_directions, level_db, measure
from fovbsm_jax.simulation.ranges import Range, check_limits, log_uniform
from fovbsm_jax.simulation.worn import WornArray, sensitivity

Knowledge = Literal["positions", "full", "partial", "horizontal"]

_ECHOES = 3
_SCATTERER_DISTANCE_M = (0.01, 0.07)
_OWN_SCATTERING = (0.1, 0.5)
"""The echoes of the device's own frame, which a measurement includes and positions do not."""
_HEAD_MISMATCH = 0.06
"""The wearer's head is up to this much larger or smaller than the one measured on."""
_ERROR_BAND_HZ = np.geomspace(100, 8000, 20)


class Device(NamedTuple):
    """An array and the ears to render for, as a method is told of them."""

    array: MicrophoneArray
    hrtf: Responses


@dataclass(frozen=True)
class DevicePool:
    """How many devices each split has, and what they are drawn from.

    The lists are dealt out evenly, so an entry that is given twice comes twice as often.
    """

    train: int = 48
    validation: int = 8
    test: int = 12
    microphones: tuple[int, ...] = (2, 4, 4, 4, 6, 6, 6, 8)
    forms: tuple[Form, ...] = ("glasses", "glasses", "glasses", "hearing_aids", "headset")
    known_by: tuple[Knowledge, ...] = (
        *("positions", "positions", "positions"),
        *("full", "full", "partial", "horizontal", "horizontal"),
    )
    perfect_share: float = 0.25
    shadowed_share: float = 0.75
    held_out_share: float = 0.33
    head_radius_m: Range = (0.075, 0.1)
    response_error_db: Range = (0.5, 3.0)
    refit_m: Range = (0.001, 0.006)
    refit_deg: Range = (0.5, 5.0)
    scattering: Range = (0.08, 0.5)

    def __post_init__(self) -> None:
        limits = {
            **dict.fromkeys(("train", "validation", "test"), (1, 10000)),
            **dict.fromkeys(("perfect_share", "shadowed_share", "held_out_share"), (0, 1)),
            "head_radius_m": (0.05, 0.11),
            "response_error_db": (0, 10),
            "refit_m": (0, 0.02),
            "refit_deg": (0, 30),
            "scattering": (0, 1),
        }
        check_limits(self, limits, "devices.")
        if not (self.microphones and self.forms and self.known_by):
            raise InputError("devices.microphones, forms and known_by must not be empty")
        if not all(2 <= count <= 8 for count in self.microphones):
            raise InputError(f"devices.microphones is {self.microphones}; each must be 2 to 8")


@dataclass(frozen=True)
class DeviceKind:
    """What sort of device one of a pool is.

    Attributes:
        form: Glasses, hearing aids or a headset.
        microphones: How many the method gets.
        known_by: Positions, or the coverage of its measured responses.
        perfect: Whether it is just what its positions or its measurement say.
        shadowed: Whether there is a head in it.
        hrtf: Which of the pool's HRTF sets its ears are. None means two further microphones.
    """

    form: Form
    microphones: int
    known_by: Knowledge
    perfect: bool
    shadowed: bool
    hrtf: int | None


@dataclass(frozen=True)
class DrawnDevice:
    """One device of a pool. Held-out ears are the last two microphones of both arrays.

    Attributes:
        kind: What sort it is.
        nominal: The device as designed, or as it was measured.
        worn: The device as it records.
        directions: Where it was measured, if it was.
    """

    kind: DeviceKind
    nominal: WornArray
    worn: WornArray
    directions: np.ndarray | None

    def told(self, hrtfs: Sequence[Responses]) -> Device:
        """What a method is given. Fitting a measurement takes about a second."""
        array: MicrophoneArray = FreeFieldArray(self.nominal.positions_m)
        if self.directions is not None:
            array = measure(self.nominal, self.directions)
            if self.kind.hrtf is None:
                microphones = array.select(range(self.kind.microphones))
                return Device(microphones, array.select([-2, -1]).responses)
        return Device(array, hrtfs[self.kind.hrtf or 0])

    def truth(self, told: Device) -> tuple[MicrophoneArray | WornArray, Responses | WornArray]:
        """The array and the ears to simulate."""
        if self.kind.hrtf is None:
            return self.worn.select(range(self.kind.microphones)), self.worn.select([-2, -1])
        if self.kind.perfect and self.directions is None:
            return told
        return self.worn, told.hrtf


def _deal(options: Sequence[Any], count: int, random: np.random.Generator) -> list[Any]:
    """`count` of the options in random order, each as often as the others."""
    places = np.resize(random.permutation(len(options)), count)
    return [options[place] for place in random.permutation(places)]


def _pick(share: float, among: Sequence[int], random: np.random.Generator) -> set[int]:
    return set(random.permutation(among)[: round(share * len(among))].tolist())


def draw_kinds(
    pool: DevicePool, count: int, hrtfs: int, random: np.random.Generator
) -> list[DeviceKind]:
    """The sorts of `count` devices. Even a small pool has each share as nearly as it can."""
    forms, microphones, known_by, sets = (
        _deal(options, count, random)
        for options in (pool.forms, pool.microphones, pool.known_by, range(hrtfs))
    )
    measured = [k for k in range(count) if known_by[k] != "positions"]
    placed = [k for k in range(count) if known_by[k] == "positions"]
    perfect = _pick(pool.perfect_share, measured, random) | _pick(
        pool.perfect_share, placed, random
    )
    held_out = _pick(pool.held_out_share, measured, random)
    # Positions are the whole truth only in free field, and held-out ears need a head between them.
    either = [k for k in range(count) if k not in held_out and (k in measured or k not in perfect)]
    shadowed = held_out | _pick(pool.shadowed_share, either, random)
    return [
        DeviceKind(
            forms[k],
            microphones[k],
            known_by[k],
            k in perfect,
            k in shadowed,
            None if k in held_out else sets[k],
        )
        for k in range(count)
    ]


def _vectors(lengths: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Vectors of these lengths in random directions."""
    vectors = random.normal(size=(*lengths.shape, 3))
    return vectors * (lengths / np.linalg.norm(vectors, axis=-1))[..., None]


def _with_echoes(array: WornArray, strength: float, random: np.random.Generator) -> WornArray:
    """The array with more scatterers, whose echoes have this RMS amplitude together."""
    shape = array.count, _ECHOES
    offsets_m = _vectors(random.uniform(*_SCATTERER_DISTANCE_M, shape), random)
    gains = random.choice([-1, 1], shape) * strength / np.sqrt(_ECHOES)
    return dataclasses.replace(
        array,
        scatterers_m=np.concatenate([array.scatterers_m, offsets_m], 1),
        echo_gains=np.concatenate([array.echo_gains, gains], 1),
    )


def _as_worn(nominal: WornArray, pool: DevicePool, random: np.random.Generator) -> WornArray:
    """The device on another head: shifted, turned, bent a little, and with other microphones."""
    shift_m = log_uniform(pool.refit_m, random)
    turn = _vectors(np.array(log_uniform(pool.refit_deg, random)), random)
    positions_m = Rotation.from_rotvec(turn, degrees=True).apply(nominal.positions_m)
    positions_m += _vectors(np.array(shift_m), random)
    positions_m += _vectors(np.full(nominal.count, shift_m / 4), random)
    radius_m = nominal.head_radius_m * (1 + _HEAD_MISMATCH * random.uniform(-1, 1))

    errors_db = random.normal(size=nominal.levels_db.shape)
    errors_db += random.normal(0, 0.5, (nominal.count, 1))
    curves_db = 20 * np.log10(np.abs(sensitivity(errors_db, _ERROR_BAND_HZ)))
    errors_db *= log_uniform(pool.response_error_db, random) / np.sqrt(np.mean(curves_db**2))
    worn = dataclasses.replace(
        nominal,
        positions_m=outside_head(positions_m, radius_m),
        head_radius_m=radius_m,
        levels_db=nominal.levels_db + errors_db,
    )
    return _with_echoes(worn, log_uniform(pool.scattering, random), random)


def draw_device(pool: DevicePool, kind: DeviceKind, random: np.random.Generator) -> DrawnDevice:
    """One device of this sort."""
    radius_m = random.uniform(*pool.head_radius_m)
    positions_m = draw_layout(kind.form, kind.microphones, radius_m, random)
    if kind.hrtf is None:
        positions_m = np.concatenate([positions_m, draw_ear_pair(radius_m, random)])
    nominal = WornArray.ideal(positions_m, radius_m if kind.shadowed else 0.0)
    directions = None
    if kind.known_by != "positions":
        directions = draw_directions(kind.known_by, random)
        nominal = _with_echoes(nominal, random.uniform(*_OWN_SCATTERING), random)
        unit_gain_db = nominal.levels_db - level_db(nominal, directions)
        nominal = dataclasses.replace(nominal, levels_db=unit_gain_db)
    worn = nominal if kind.perfect else _as_worn(nominal, pool, random)
    return DrawnDevice(kind, nominal, worn, directions)
