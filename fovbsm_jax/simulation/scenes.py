"""The simulator, which turns a scene's description into microphone and ear signals."""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.fft
from jaxtyping import Float
from threadpoolctl import ThreadpoolController

from fovbsm_jax.acoustics.arrays import FreeFieldArray, MeasuredArray, MicrophoneArray
from fovbsm_jax.acoustics.directions import fibonacci_grid, to_head_frame
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.acoustics.steering import SPEED_OF_SOUND
from fovbsm_jax.acoustics.stft import bin_frequencies
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.limits import check_rate
from fovbsm_jax.simulation.description import Scene, Signals, Talker, Turns, Wearer
from fovbsm_jax.simulation.mouth import direct_responses, radiated_gains
from fovbsm_jax.simulation.noise import add_faults, diffuse_mixer, diffuse_noise
from fovbsm_jax.simulation.receivers import LEAD, DirectionalReceiver, point_responses, responder
from fovbsm_jax.simulation.rooms import (
    Images,
    calibrated_absorption,
    damp_treble,
    image_sources,
    t60_and_drr,
)
from fovbsm_jax.simulation.worn import WornArray

_WALK_STEP_S = 0.1
_MOST_MIXERS = 8
_LEVEL = 0.03
"""The RMS of the direct sound of a talker at 0 dB, at the centre of the head."""
_PEAK = 0.9
_TURN_FADE_S = 0.01


def _convolve(signal: np.ndarray, responses: np.ndarray) -> np.ndarray:
    size = scipy.fft.next_fast_len(len(signal) + responses.shape[1], real=True)
    return scipy.fft.irfft(scipy.fft.rfft(responses, size) * scipy.fft.rfft(signal, size), size)


def _rms(signal: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(signal)))) or 1.0


def _dry(signal: np.ndarray, length: int, rms: float) -> np.ndarray:
    """The signal at this length and this level."""
    dry = np.pad(np.asarray(signal, np.float32)[:length], (0, max(length - len(signal), 0)))
    dry *= rms / _rms(dry)
    return dry


def _in_turns(dry: np.ndarray, turns_s: Turns, rate_hz: int) -> np.ndarray:
    if not turns_s:
        return dry
    times_s = np.arange(len(dry)) / rate_hz
    edges = [np.minimum(times_s - start, end - times_s) for start, end in turns_s]
    return dry * np.clip(np.max(edges, 0) / _TURN_FADE_S, 0, 1).astype(np.float32)


def dry_sources(
    scene: Scene, speech: Sequence[np.ndarray], rate_hz: int
) -> Float[np.ndarray, "talker sample"]:
    """What each talker plays, at its level and in its turns, before the room."""
    length = round(scene.duration_s * rate_hz)
    dry = np.zeros((len(scene.talkers), length), np.float32)
    for row, talker, signal in zip(dry, scene.talkers, speech, strict=False):
        rms = _LEVEL * 10 ** (talker.level_db / 20) * talker.distance_m
        row[:] = _in_turns(_dry(signal, length, rms), talker.turns_s, rate_hz)
    return dry


def _check_speech(scene: Scene, speech: Sequence[np.ndarray]) -> None:
    needed = len(scene.talkers) + (scene.wearer is not None)
    if len(speech) != needed or any(np.ndim(signal) != 1 for signal in speech):
        shapes = [np.shape(signal) for signal in speech[: needed + 1]]
        raise InputError(
            f"speech: give a list of {needed} mono signal(s), one for each talker and then one for "
            f"any wearer. It has {len(speech)}, and their shapes begin {shapes}."
        )
    if spoiled := [k for k, signal in enumerate(speech) if not np.isfinite(signal).all()]:
        raise InputError(f"speech[{spoiled[0]}] has NaN or infinite samples. Repair or cut them.")


class Simulator:
    """Simulates scenes for one array and one HRTF set. Building it takes about a second.

    Args:
        array: The microphones, as `load_array` gives them.
        hrtf: The ears, as `load_hrtf` gives them.
        rate_hz: The sample rate of the speech and of the results.
        near_field: Whether the ears, and an array of measured responses, hear how near a talker
            is. The paper's ears do not.

    Example:
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> simulator = fb.Simulator(fb.load_array("aria5"), fb.load_hrtf())
        >>> room = fb.Room(size_m=(5, 4, 3), t60_s=0.2, head_m=(2, 2, 1.6))
        >>> scene = fb.Scene(room, (fb.Talker(30, 0, 1.5),), duration_s=0.5)
        >>> signals = simulator.simulate(scene, [np.random.default_rng(0).normal(size=8000)])
        >>> signals.microphones.shape, signals.ears.shape
        ((5, 8000), (2, 8000))
    """

    def __init__(
        self,
        array: MicrophoneArray,
        hrtf: Responses,
        rate_hz: int = 16000,
        near_field: bool = False,
    ) -> None:
        if not isinstance(array, MicrophoneArray | WornArray):
            raise InputError(f"array: this is a {type(array).__name__}. Load it with load_array.")
        if not isinstance(hrtf, Responses | WornArray):
            raise InputError(f"hrtf: this is a {type(hrtf).__name__}. Load it with load_hrtf.")
        check_rate("rate_hz", rate_hz)
        self.array, self.hrtf, self.rate_hz, self.near_field = array, hrtf, rate_hz, near_field
        self._bulk = round(hrtf.bulk_delay_s * rate_hz) if isinstance(hrtf, Responses) else 0
        self._mixers: dict[float, np.ndarray] = {}
        # Measured responses, like HRTFs, are far-field until a model of distance is asked for.
        self._at_microphones = responder(array, near_field or not isinstance(array, MeasuredArray))
        self._at_ears = responder(hrtf, near_field)
        self._cores = ThreadPoolExecutor(2)
        self._blas = ThreadpoolController().select(user_api="blas")
        self._ears = DirectionalReceiver(self._at_ears, rate_hz, short_tail=True)
        self._points = np.asarray(array.positions_m) if type(array) is FreeFieldArray else None
        if self._points is None:
            self._scatterer = DirectionalReceiver(self._at_microphones, rate_hz)

    def responses(
        self,
        images: Images,
        absorption: float,
        yaw_deg: float = 0.0,
        errors_m: np.ndarray | None = None,
    ) -> Float[np.ndarray, "mic_then_ear sample"]:
        """The room's impulse responses for one source. `simulate` is the usual way in.

        Args:
            images: From `image_sources`.
            absorption: The share of the energy that a wall takes, at all frequencies.
            yaw_deg: How far the listener's head is turned to the left of the array.
            errors_m: Displaces the microphones of an array in free field, as (mic, 3).

        Returns:
            The microphones' responses and then the two ears', 40 samples late.

        Example:
            >>> import fovbsm_jax as fb
            >>> images = fb.image_sources(fb.Room((5, 4, 3), 0.3, (2, 2, 1.6)), (1, 0, 0), 20)
            >>> len(fb.Simulator(fb.load_array("aria5"), fb.load_hrtf()).responses(images, 0.3))
            7
        """
        return self._responses(images, images.gains(absorption), yaw_deg, errors_m)

    def _responses(
        self, images: Images, gains: np.ndarray, yaw_deg: float, errors_m: np.ndarray | None
    ) -> Float[np.ndarray, "mic_then_ear sample"]:
        length = int((images.distances_m.max() / SPEED_OF_SOUND + 0.02) * self.rate_hz) + 2 * LEAD
        if self._points is not None:
            points = self._points if errors_m is None else self._points + errors_m
            length += int(np.abs(points).sum(1).max() / SPEED_OF_SOUND * self.rate_hz)
            record = functools.partial(point_responses, points, images, gains, self.rate_hz, length)
        elif errors_m is not None:
            raise InputError("position_error_m needs an array in free field; set it to 0")
        else:
            record = functools.partial(self._scatterer.responses, images, gains, length)
        if yaw_deg:
            turn = np.asarray(to_head_frame(np.eye(3), np.array([yaw_deg, 0, 0])))
            images = images._replace(offsets_m=turn.T @ images.offsets_m)
        bulk = self._bulk
        # Idle BLAS threads spin, which would take the core from the other half of the work.
        with self._blas.limit(limits=1):
            # The ears take longer, so whichever core is free takes their next shell of images.
            microphones = self._cores.submit(record)
            ears = self._ears.responses(images, gains, length, self._cores.map)
            ears = np.pad(ears, ((0, 0), (bulk, 0)))
            return np.concatenate([np.pad(microphones.result(), ((0, 0), (0, bulk))), ears])

    def simulate(self, scene: Scene, speech: Sequence[np.ndarray]) -> Signals:
        """What the microphones and the ears get in a scene.

        Args:
            scene: The room, the sources and the noise.
            speech: A mono signal for each talker, and then one for the wearer if there is one, at
                the simulator's rate. Each is cut or padded to length and set to its level.

        Returns:
            `microphones` (mic, sample), `ears` (2, sample), and each talker's measured `t60_s`
            and `drr_db`. A scene that would peak above 0.9 is turned down as a whole.

        Example:
            >>> import numpy as np
            >>> import fovbsm_jax as fb
            >>> simulator = fb.Simulator(fb.load_array("aria5"), fb.load_hrtf())
            >>> scene = fb.Scene(fb.Room((5, 4, 3), 0.2, (2, 2, 1.6)), (), 0.5, wearer=fb.Wearer())
            >>> signals = simulator.simulate(scene, [np.random.default_rng(0).normal(size=8000)])
            >>> bool(signals.microphones.std() > signals.ears.std())
            True
        """
        _check_speech(scene, speech)
        length, mics = round(scene.duration_s * self.rate_hz), self.array.count
        random = np.random.default_rng(scene.seed)
        errors = random.normal(size=(mics, 3))
        errors *= scene.position_error_m / np.linalg.norm(errors, axis=1, keepdims=True)
        errors_m = errors if errors.any() else None
        mix, measures = np.zeros((mics + 2, length), np.float32), []
        for talker, dry in zip(
            scene.talkers, dry_sources(scene, speech, self.rate_hz), strict=True
        ):
            measures.append(self._add_talker(mix, scene, talker, dry, errors_m))
        level = _rms(mix[:mics]) if scene.talkers else _LEVEL
        if scene.wearer is not None:
            dry = _dry(speech[-1], length, _LEVEL * 10 ** (scene.wearer.level_db / 20))
            mix += self._own_voice(scene, scene.wearer, dry, errors_m)
            level = level if scene.talkers else _rms(mix[:mics])
        if scene.diffuse_snr_db is not None:
            noise = self._diffuse_noise(random, length, scene.yaw_deg)
            mix += noise * level * 10 ** (-scene.diffuse_snr_db / 20) / _rms(noise[:mics])
        mix[:mics] *= 10 ** (scene.gain_error_db * random.uniform(-1, 1, (mics, 1)) / 20)
        if scene.sensor_snr_db is not None:
            mix[:mics] += (
                level * 10 ** (-scene.sensor_snr_db / 20) * random.normal(size=(mics, length))
            )
        add_faults(mix[:mics], scene.faults, level, self.rate_hz, random)
        mix *= min(1, _PEAK / max(np.abs(mix).max(), 1e-9))
        return Signals(mix[:mics], mix[mics:], *(tuple(m[k] for m in measures) for k in (0, 1)))

    def _add_talker(
        self,
        mix: np.ndarray,
        scene: Scene,
        talker: Talker,
        dry: np.ndarray,
        errors_m: np.ndarray | None,
    ) -> tuple[float, float]:
        """Add one talker to `mix`, and return its T60 and DRR at the start."""
        room, times_s = scene.room, np.arange(len(dry)) / self.rate_hz
        pieces = [(0.0, 0, dry)]
        if talker.walk_deg_per_s:
            pieces = []
            for time_s in np.arange(0, scene.duration_s + _WALK_STEP_S, _WALK_STEP_S):
                fade = 1 - np.abs(times_s - time_s) / _WALK_STEP_S
                if (span := np.flatnonzero(fade > 0)).size:
                    pieces.append((float(time_s), span[0], (dry * fade)[span].astype(np.float32)))
        arrival = LEAD + round(talker.distance_m / SPEED_OF_SOUND * self.rate_hz)
        for time_s, start, piece in reversed(pieces):
            position_m = talker.position_m(time_s)
            if not 0 < talker.distance_m < room.reach_m(position_m / (talker.distance_m or 1)):
                raise InputError(f"{talker} is not between the head and the walls of {room}")
            images = image_sources(
                room, position_m, SPEED_OF_SOUND * room.t60_s + talker.distance_m
            )
            responses = self.responses(images, calibrated_absorption(room), scene.yaw_deg, errors_m)
            responses = damp_treble(responses, room, arrival, self.rate_hz, self._bulk)
            early = min(LEAD, start)
            wet = _convolve(piece, responses)[:, LEAD - early :][:, : len(dry) - start + early]
            mix[:, start - early :][:, : wet.shape[1]] += wet
        return t60_and_drr(responses[: self.array.count], arrival, self.rate_hz)

    def _own_voice(
        self, scene: Scene, wearer: Wearer, dry: np.ndarray, errors_m: np.ndarray | None
    ) -> Float[np.ndarray, "mic_then_ear sample"]:
        """The wearer's voice. The listener's turn moves its reflections, but not the mouth."""
        room, mouth_m = scene.room, np.array(wearer.mouth_m, float)
        distance_m = float(np.linalg.norm(mouth_m))
        images = image_sources(room, mouth_m, SPEED_OF_SOUND * room.t60_s + distance_m)
        gains = images.gains(calibrated_absorption(room)) * radiated_gains(images, room)
        responses = self._responses(images, distance_m * gains, scene.yaw_deg, errors_m)
        responses = damp_treble(responses, room, LEAD, self.rate_hz, self._bulk)
        direct = direct_responses(self.array, self.hrtf, mouth_m, self.rate_hz, errors_m)
        responses[:-2, : direct.shape[1]] += direct[:-2]
        responses[-2:, self._bulk : self._bulk + direct.shape[1]] += direct[-2:]
        wet = _convolve(_in_turns(dry, wearer.turns_s, self.rate_hz), responses)
        return wet[:, LEAD : LEAD + len(dry)]

    def _diffuse_noise(
        self, random: np.random.Generator, length: int, yaw_deg: float
    ) -> np.ndarray:
        """Noise from all directions alike, at the microphones and the ears."""
        if yaw_deg not in self._mixers:
            frequencies_hz, grid = bin_frequencies(self.rate_hz), fibonacci_grid(1500)
            heard = np.asarray(to_head_frame(grid, np.array([yaw_deg, 0, 0])))
            microphones = self._at_microphones(frequencies_hz, grid, np.zeros(1))
            ears = self._at_ears(frequencies_hz, heard, np.zeros(1))
            if len(self._mixers) >= _MOST_MIXERS:
                self._mixers.clear()
            self._mixers[yaw_deg] = diffuse_mixer(np.concatenate([microphones, ears], 1))
        noise = diffuse_noise(self._mixers[yaw_deg], length, self.rate_hz, random)
        noise[-2:] = np.roll(noise[-2:], self._bulk, 1)
        return noise
