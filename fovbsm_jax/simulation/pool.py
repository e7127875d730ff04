"""A pool of devices drawn at random: what each truly is, and what a method is told of it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.signal
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from fovbsm_jax.acoustics.arrays import FreeFieldArray, MeasuredArray, MicrophoneArray
from fovbsm_jax.acoustics.directions import fibonacci_grid
from fovbsm_jax.acoustics.fitting import ORDER, Measurements, fit_responses
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.recipes import Range, check_limits
from fovbsm_jax.simulation.worn import (
    Form,
    WornArray,
    draw_ear_pair,
    draw_layout,
    outside_head,
    sensitivity,
)

# Measuring a simulated device as a laboratory would, and giving all responses one shape.
#
# JAX compiles anew for each shape and each static value. So every HRTF set and every measured array
# of a pool has the same rate, taps, harmonics and count of directions, and no bulk delay.

Coverage = Literal["full", "partial", "horizontal"]

RATE_HZ = 24000
"""Half as much again as the scenes' rate, so that the responses roll off above their band."""
TAPS = 128
DIRECTIONS = 360
_ROLL_OFF_HZ = (9000, 12000)
_LEAD_S = 1.5e-3
_PADDED_S = 0.04
_LEVEL_BAND_HZ = np.linspace(200, 3500, 12)
"""Measured arrays are loaded at unit gain in this band."""


def _pass_band(frequencies_hz: np.ndarray) -> np.ndarray:
    return np.cos(np.interp(frequencies_hz, _ROLL_OFF_HZ, (0, np.pi / 2))) ** 2


def _fourier(frequencies_hz: np.ndarray, responses: Responses) -> np.ndarray:
    """The spectra of the taps, as (harmonic, channel, bin)."""
    times_s = np.arange(responses.taps.shape[-1]) / responses.rate_hz
    measured = frequencies_hz <= responses.rate_hz / 2
    kernel = measured * np.exp(-2j * np.pi * np.outer(times_s, frequencies_hz))
    return np.tensordot(np.asarray(responses.taps), kernel, 1)


def _in_common_shape(responses: Responses, gain: float = 1.0, later_s: float = 0.0) -> Responses:
    """The responses at `RATE_HZ`, cut to the `TAPS` that hold the most of their energy."""
    size = round(_PADDED_S * RATE_HZ)
    frequencies_hz = np.fft.rfftfreq(size, 1 / RATE_HZ)
    spectra = _fourier(frequencies_hz, responses) * _pass_band(frequencies_hz)
    taps = np.roll(np.fft.irfft(spectra, size), TAPS, -1)
    window = scipy.signal.windows.tukey(TAPS, 0.15)
    first = int(np.argmax(np.correlate(np.sum(taps**2, (0, 1)), window**2)))
    missing = (ORDER + 1) ** 2 - len(taps), (ORDER + 1) ** 2 - len(responses.delays_s)
    taps = np.pad(
        gain * window * taps[..., first : first + TAPS], ((0, missing[0]), (0, 0), (0, 0))
    )
    delays_s = np.pad(np.asarray(responses.delays_s), ((0, missing[1]), (0, 0)))
    delays_s[0] += (first - TAPS) / RATE_HZ + later_s
    return Responses(taps.astype(np.float32), delays_s.astype(np.float32), float(RATE_HZ))  # type: ignore[arg-type]


def pool_hrtf(hrtf: Responses) -> Responses:
    """An HRTF set in the common shape and at unit gain. Files differ by 30 dB."""
    power = np.sum(np.abs(_fourier(_LEVEL_BAND_HZ, hrtf)) ** 2, 0).mean()
    return _in_common_shape(hrtf, gain=power**-0.5)


def level_db(array: WornArray, directions: np.ndarray) -> float:
    """The gain that loading its measured responses would take out."""
    return float(10 * np.log10(np.mean(np.abs(array.steering(_LEVEL_BAND_HZ, directions)) ** 2)))


def draw_directions(
    coverage: Coverage, random: np.random.Generator
) -> Float[np.ndarray, "direction 3"]:
    """Where the loudspeaker stands: all round, in a band of elevations, or on the horizon."""
    if coverage == "horizontal":
        azimuths = np.radians(np.arange(0, 360, random.choice([5, 6, 10])))
        return np.stack([np.cos(azimuths), np.sin(azimuths), 0 * azimuths], 1)
    directions = fibonacci_grid(DIRECTIONS)
    if coverage == "full":
        return directions
    lowest, highest = np.sin(np.radians([random.uniform(-45, -10), random.uniform(30, 90)]))
    return directions[(directions[:, 2] >= lowest) & (directions[:, 2] <= highest)]


def measure(array: WornArray, directions: np.ndarray) -> MeasuredArray:
    """Far-field responses in these directions, fitted as those of a user's file are."""
    rate_hz, size = 2 * RATE_HZ, 2 * TAPS
    frequencies_hz = np.fft.rfftfreq(size, 1 / rate_hz)
    band = frequencies_hz[frequencies_hz <= RATE_HZ / 2]
    loudspeaker = _pass_band(band) * np.exp(-2j * np.pi * band * _LEAD_S)
    impulse_responses = np.fft.irfft(array.steering(band, directions).T * loudspeaker, size)
    fitted = fit_responses(Measurements(impulse_responses, directions, rate_hz), keep_timing=False)
    responses = _in_common_shape(fitted, later_s=fitted.bulk_delay_s - _LEAD_S)
    # Repeating a direction changes neither the region that is known nor its plane.
    return MeasuredArray(responses, np.resize(directions, (DIRECTIONS, 3)).astype(np.float32))


# Drawing the devices.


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


def log_uniform(span: Range, random: np.random.Generator) -> float:
    """A draw whose logarithm is uniform. A span that starts at 0 is drawn uniformly."""
    if span[0] == 0:
        return random.uniform(*span)
    return float(np.exp(random.uniform(np.log(span[0]), np.log(span[1]))))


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
