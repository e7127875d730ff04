"""`fovbsm enrol`."""

from dataclasses import dataclass
from pathlib import Path

import tyro

from fovbsm_jax.errors import InputError


@dataclass(frozen=True)
class Options:
    """Learn the wearer's own voice, for `fovbsm render --voice`."""

    recording: tyro.conf.Positional[tuple[Path, ...]]
    """About ten seconds of the wearer talking alone: one file, or a mono file per microphone."""
    out: Path
    """The file to write, such as me.voice."""
    ears: Path | None = None
    """A stereo in-ear recording of the same take, at the same rate and gain."""
    array: str | None = None
    """The array, as for render. With it the voice refuses any other array, however alike."""
    channels: str | None = None
    """Pick and reorder channels as for render, counted from 0, such as 0-4,6,5."""


def run(options: Options) -> None:
    """Check the recording, learn the voice and write it."""
    from fovbsm_jax.io.atomic import refuse_overwrite
    from fovbsm_jax.io.audio import open_recording, parse_channels
    from fovbsm_jax.methods.voice.enrolment import LONGEST_S, Names, enrol

    refuse_overwrite(options.out, [*options.recording, options.ears, options.array])
    recording = open_recording(options.recording)
    frames, channels, ears = round(LONGEST_S * recording.rate_hz), None, None
    if options.channels is not None:
        channels = parse_channels(options.channels, recording.channels)
    if options.ears is not None:
        in_ear = open_recording(options.ears)
        if in_ear.rate_hz != recording.rate_hz:
            raise InputError(
                f"{in_ear.name}: its rate is {in_ear.rate_hz} Hz, but that of {recording.name} is "
                f"{recording.rate_hz} Hz. Export both at the same rate."
            )
        ears = in_ear.excerpt(0, frames)
    names = Names(recording.name, str(options.ears))
    samples = recording.excerpt(0, frames, channels)
    voice = enrol(samples, recording.rate_hz, ears, options.array, names)
    voice.save(options.out)
    source = "ears from the HRTFs" if ears is None else "the wearer's own ears"
    print(
        f"{options.out}: the voice at {len(voice.microphones)} microphones up to "
        f"{voice.band_hz / 1000:.1f} kHz, with {source}"
    )
