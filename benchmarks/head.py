"""How well the sound follows the head: python benchmarks/head.py [--methods NAME ...]

Two measures, each streamed and as a file with a head track, on `aria5` at 16 kHz:

- Sidebands. Steady tones come from one place while the head turns at 60° a second. The figure is
  the power more than 20 Hz from the tones, relative to all of it. In brackets is the worst tone's.
- Settling. Noise comes from 40° left, and the head jumps from 0° to 80°. The figure is the time
  until the level difference stays within a tenth of its way from the end, for a jump in each of
  four successive hops. For a stream it counts from the call that brings the new orientation, so it
  includes the stream's latency.
"""

import argparse
import functools
from collections.abc import Callable

import numpy as np
import scipy.ndimage
import scipy.signal
from markdown_tables import table

import fovbsm_jax as fb

RATE_HZ, HOP = 16000, 256
SOURCE_DEG, DISTANCE_M = 40.0, 1.0
TONES_HZ = np.array([310.0, 720, 1230, 2140, 3350, 4560, 6070])
SPEED_DEG_PER_S, NEAR_HZ = 60.0, 20.0
LEAD_S, TURN_S = 1.0, 3.0
JUMP_DEG, LEVEL_WINDOW = 80.0, 64

Render = Callable[[np.ndarray, fb.HeadTrack], np.ndarray]


def at_array(dry: np.ndarray) -> np.ndarray:
    """The source at the microphones, with no room, and with sensor noise 70 dB down."""
    frequencies_hz = np.fft.rfftfreq(len(dry), 1 / RATE_HZ)
    direction = fb.unit_vector(SOURCE_DEG, 0.0)[None]
    steering = fb.load_array("aria5").steering(frequencies_hz, direction, 1 / DISTANCE_M)
    heard = np.fft.irfft(np.asarray(steering)[..., 0].T * np.fft.rfft(dry))
    noise = 10 ** (-70 / 20) * np.random.default_rng(0).normal(size=heard.shape)
    return 0.05 * (heard / heard.std() + noise)


def yaw_track(times_s: list[float], yaws_deg: list[float]) -> fb.HeadTrack:
    """A head that only turns left and right."""
    return fb.HeadTrack(np.array(times_s), np.outer(yaws_deg, [1, 0, 0]))


def streamed(stream: fb.StreamRenderer, signals: np.ndarray, head: fb.HeadTrack) -> np.ndarray:
    """What the sound card would play, hop by hop: the latency is left in."""
    stream.reset(head.at(0))
    starts = range(0, signals.shape[1], HOP)
    return np.hstack(
        [stream.process(signals[:, k : k + HOP], head.at(k / RATE_HZ)) for k in starts]
    )


def sidebands_db(render: Render) -> tuple[float, float]:
    """Over all tones, and for the worst one, which has the frequencies nearest to it."""
    times_s = np.arange(round((LEAD_S + TURN_S) * RATE_HZ)) / RATE_HZ
    tones = np.sin(2 * np.pi * TONES_HZ[:, None] * times_s).sum(0)
    key_times_s = np.linspace(0, LEAD_S + TURN_S, 5)
    head = yaw_track(list(key_times_s), list(SPEED_DEG_PER_S * (key_times_s - LEAD_S - TURN_S / 2)))
    output = render(at_array(tones), head)[:, round(LEAD_S * RATE_HZ) : -2 * HOP]
    frequencies_hz, powers = scipy.signal.periodogram(output, RATE_HZ, ("tukey", 0.25))
    powers, gaps_hz = powers.sum(0), np.abs(frequencies_hz - TONES_HZ[:, None])
    nearest, far = gaps_hz.argmin(0), gaps_hz.min(0) > NEAR_HZ
    beside, whole = np.bincount(nearest, powers * far), np.bincount(nearest, powers)
    return 10 * np.log10(beside.sum() / whole.sum()), 10 * np.log10(np.max(beside / whole))


def settling_ms(render: Render) -> list[float]:
    """The level difference is compared with those of the same noise for the two still heads."""
    first_jump = 64 * HOP
    signals = at_array(np.random.default_rng(1).normal(size=first_jump + 32 * HOP))

    def level_difference_db(head: fb.HeadTrack) -> np.ndarray:
        powers = np.square(render(signals, head), dtype=float)
        left, right = scipy.ndimage.convolve1d(powers, np.hanning(LEVEL_WINDOW)) + 1e-20
        return 10 * np.log10(left / right)

    before, after = (level_difference_db(yaw_track([0], [x])) for x in (0, JUMP_DEG))
    way_db, times_ms = abs(np.mean((after - before)[first_jump:])), []
    for jump in first_jump + HOP * np.arange(4):
        head = yaw_track([(jump - 1) / RATE_HZ, jump / RATE_HZ], [0, JUMP_DEG])
        unsettled = np.abs(level_difference_db(head) - after)[: -2 * HOP] > way_db / 10
        times_ms.append(1000 * (np.flatnonzero(unsettled)[-1] + 1 - jump) / RATE_HZ)
    return times_ms


def renderers(method: str, model: str | None) -> dict[str, Render]:
    """Steady tones look like a fault, so the microphones are not checked."""
    stream = fb.StreamRenderer(method, model=model, check_microphones=False)
    offline = fb.Renderer(method, model=model, check_microphones=False)

    def from_file(signals: np.ndarray, head: fb.HeadTrack) -> np.ndarray:
        # The track is made to span the recording, which spares a warning.
        times_s = np.r_[0, head.times_s, signals.shape[1] / RATE_HZ]
        angles_deg = np.pad(head.angles_deg, ((1, 1), (0, 0)), "edge")
        return offline.render(signals, fb.HeadTrack(times_s, angles_deg)).binaural

    return {"streamed": functools.partial(streamed, stream), "file": from_file}


def main() -> None:
    """Print a table."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--methods", nargs="+", default=["bsm-tuned", "beam"])
    parser.add_argument("--model", help="for all of the methods, in place of the shipped one")
    options = parser.parse_args()
    rows = []
    try:
        for method in options.methods:
            for mode, render in renderers(method, options.model).items():
                (overall_db, worst_db), times_ms = sidebands_db(render), settling_ms(render)
                settling = " to ".join(dict.fromkeys(f"{x(times_ms):z.0f}" for x in (min, max)))
                sidebands = f"{overall_db:.1f} ({worst_db:.1f})"
                rows.append([f"`{method}`, {mode}", sidebands, settling])
    except fb.InputError as error:
        parser.exit(2, f"{error}\n")
    print(table(["Method", "Sidebands, dB (worst tone)", "Settling, ms"], rows))


if __name__ == "__main__":
    main()
