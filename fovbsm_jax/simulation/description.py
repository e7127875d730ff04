"""A scene's description, and the signals that come of it."""

import math
import typing
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from fovbsm_jax.acoustics.directions import wrap_deg
from fovbsm_jax.errors import InputError
from fovbsm_jax.simulation.rooms import Point, Room

FaultKind = Literal["hiss", "wind", "dead", "inverted", "gain"]
Turns = tuple[tuple[float, float], ...]

MOUTH_M = (0.095, 0.0, -0.045)
_MOUTH_DISTANCE_M = (0.05, 0.19)
"""A room keeps its walls 0.2 m from the centre of the head."""


def _check_turns(turns_s: Turns) -> None:
    if not all(hasattr(turn, "__len__") and len(turn) == 2 for turn in turns_s):
        raise InputError(f"turns_s is {turns_s}; give (start, end) pairs, such as ((0, 1.5),)")
    if not all(start <= end for start, end in turns_s):
        raise InputError(f"turns_s is {turns_s}; each turn must end after it starts")


@dataclass(frozen=True)
class Talker:
    """A point source, placed from the centre of the head at time 0.

    Args:
        azimuth_deg: Its angle to the left of the front.
        elevation_deg: Its angle above the horizon.
        distance_m: How far it is. It must be inside the room.
        level_db: The level of its direct sound at the head, relative to the other talkers.
        walk_deg_per_s: It walks around the head at this rate, to the left if positive.
        turns_s: When it speaks, as (start, end) pairs. Empty means throughout.
        kind: What a data set had it play. The simulator plays whatever it is given.

    Example:
        >>> import fovbsm_jax as fb
        >>> fb.Talker(azimuth_deg=90, elevation_deg=0, distance_m=2).position_m().round(3)
        array([0., 2., 0.])
    """

    azimuth_deg: float
    elevation_deg: float
    distance_m: float
    level_db: float = 0.0
    walk_deg_per_s: float = 0.0
    turns_s: Turns = ()
    kind: Literal["speech", "sound"] = "speech"

    def __post_init__(self) -> None:
        _check_turns(self.turns_s)

    def azimuth_at(self, time_s: float) -> float:
        """Where it has walked to.

        Args:
            time_s: The time from the start of the scene.

        Returns:
            Its azimuth in degrees, in [-180, 180).

        Example:
            >>> import fovbsm_jax as fb
            >>> fb.Talker(170, 0, 1, walk_deg_per_s=10).azimuth_at(2)
            -170
        """
        return wrap_deg(self.azimuth_deg + self.walk_deg_per_s * time_s)

    def position_m(self, time_s: float = 0.0) -> np.ndarray:
        """Its place relative to the head.

        Args:
            time_s: The time from the start of the scene.

        Returns:
            x to the front, y to the left and z up, in metres.

        Example:
            >>> import fovbsm_jax as fb
            >>> fb.Talker(0, 0, 1, walk_deg_per_s=45).position_m(2).round(3)
            array([0., 1., 0.])
        """
        azimuth, elevation = np.radians([self.azimuth_at(time_s), self.elevation_deg])
        flat = np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)])
        return self.distance_m * np.append(flat, np.sin(elevation))


@dataclass(frozen=True)
class Wearer:
    """The voice of whoever wears the array.

    Args:
        level_db: As for a `Talker`: the level at the centre of the head, were the head not there.
            Its shadow takes about 6 dB from the ears. The effort of a talker 1 m away gives 20.
        turns_s: When the wearer speaks, as (start, end) pairs. Empty means throughout.
        mouth_m: Where the mouth is, from the centre of the head. A mouth that would be inside the
            head is moved out to its surface.

    Example:
        >>> import fovbsm_jax as fb
        >>> fb.Wearer(turns_s=((1.0, 2.0),)).speaks_at([0.5, 1.5])
        array([False,  True])
    """

    level_db: float = 0.0
    turns_s: Turns = ()
    mouth_m: Point = MOUTH_M

    def __post_init__(self) -> None:
        _check_turns(self.turns_s)
        nearest, farthest = _MOUTH_DISTANCE_M
        if len(self.mouth_m) != 3 or not nearest <= math.hypot(*self.mouth_m) <= farthest:
            raise InputError(
                f"mouth_m is {self.mouth_m}; give x, y and z in metres, {nearest} to {farthest} "
                "from the centre of the head"
            )

    def speaks_at(self, times_s: ArrayLike) -> np.ndarray:
        """Whether it is the wearer's turn. Pauses between words count as part of a turn.

        Args:
            times_s: Times from the start of the scene, in any shape.

        Returns:
            True or False for each time.

        Example:
            >>> import fovbsm_jax as fb
            >>> bool(fb.Wearer().speaks_at(1.0))
            True
        """
        times_s = np.asarray(times_s)
        turns_s = self.turns_s or ((0, np.inf),)
        return np.any([(start <= times_s) & (times_s < end) for start, end in turns_s], 0)


@dataclass(frozen=True)
class Fault:
    """Something wrong with one microphone.

    Args:
        microphone: Which one, counted from 0.
        kind: "hiss" adds white noise and "wind" a gusty rumble. "dead" silences the microphone,
            "inverted" turns its sign, and "gain" changes its level.
        level_db: The noise's level over the scene's sound at the microphones, or the gain.
        start_s: When the fault begins. It lasts to the end.

    Example:
        >>> import fovbsm_jax as fb
        >>> fb.Fault(2, "dead", start_s=1.5)
        Fault(microphone=2, kind='dead', level_db=0.0, start_s=1.5)
    """

    microphone: int
    kind: FaultKind
    level_db: float = 0.0
    start_s: float = 0.0

    def __post_init__(self) -> None:
        if self.kind not in (kinds := typing.get_args(FaultKind)):
            raise InputError(f"kind is {self.kind!r}; a fault is one of {', '.join(kinds)}")
        if not (self.microphone >= 0 and 0 <= self.start_s < math.inf):
            raise InputError(f"{self}: microphone and start_s must be 0 or more")


@dataclass(frozen=True)
class Scene:
    """All that decides a scene but the audio that its sources play.

    Noise is set against the talkers' sound at the microphones, or the wearer's if there are no
    talkers. With neither, it is set against the direct sound of a talker at 0 dB.

    Args:
        room: The room, and the head's place in it.
        talkers: Any number of sources.
        duration_s: The length of the signals.
        yaw_deg: How far the listener's head is turned to the left of the array.
        sensor_snr_db: White noise this far down in each microphone, or None for none.
        diffuse_snr_db: Diffuse noise this far down, which the ears hear too, or None.
        gain_error_db: Each microphone's gain is off by a uniform draw within ± this.
        position_error_m: Each microphone is displaced by this much, in a random direction.
        seed: Draws the noise and the array's errors.
        faults: What is wrong with single microphones, wind included.
        wearer: The wearer's own voice, or None.

    Example:
        >>> import fovbsm_jax as fb
        >>> room = fb.Room(size_m=(5, 4, 3), t60_s=0.3, head_m=(2, 2, 1.6))
        >>> scene = fb.Scene(room, (fb.Talker(30, 0, 1.5),), faults=(fb.Fault(0, "wind"),))
        >>> scene.duration_s
        3.0
    """

    room: Room
    talkers: tuple[Talker, ...]
    duration_s: float = 3.0
    yaw_deg: float = 0.0
    sensor_snr_db: float | None = None
    diffuse_snr_db: float | None = None
    gain_error_db: float = 0.0
    position_error_m: float = 0.0
    seed: int = 0
    faults: tuple[Fault, ...] = ()
    wearer: Wearer | None = None

    def __post_init__(self) -> None:
        if isinstance(self.talkers, Talker) or isinstance(self.faults, Fault):
            raise InputError("talkers and faults are tuples; write one as (talker,) or (fault,)")
        if not 0 < self.duration_s < math.inf:
            raise InputError(f"duration_s is {self.duration_s}; it must be above 0")


class Signals(NamedTuple):
    """What a scene sounds like.

    Args:
        microphones: What the array records.
        ears: What the listener would hear, left and then right.
        t60_s: Each talker's decay time, measured from the microphones' responses.
        drr_db: Each talker's direct-to-reverberant ratio, likewise.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> microphones, ears, *_ = fb.Signals(np.zeros((5, 800)), np.zeros((2, 800)), (), ())
        >>> ears.shape
        (2, 800)
    """

    microphones: Float[np.ndarray, "mic sample"]
    ears: Float[np.ndarray, "2 sample"]
    t60_s: tuple[float, ...]
    drr_db: tuple[float, ...]


class Example(NamedTuple):
    """One stored scene of a `Dataset`.

    Args:
        scene: Its description.
        signals: Its samples.
        speech: The file that each talker plays, and then any wearer's, relative to its folder.

    Example:
        >>> import fovbsm_jax as fb
        >>> example = fb.Dataset("tests/fixtures/version1/dataset")[0]
        >>> len(example.scene.talkers), len(example.speech)
        (1, 1)
    """

    scene: Scene
    signals: Signals
    speech: tuple[str, ...]
