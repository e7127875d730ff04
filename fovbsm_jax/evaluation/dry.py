"""The errors of the direct sound, wherever it is known what the sources played."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation.alignment import SHORTEST_S, find_offset
from fovbsm_jax.evaluation.signals import Signal, as_signal, at_rate, loudest_start, require_band
from fovbsm_jax.io.audio import open_recording
from fovbsm_jax.metrics.direct import direct_errors

_LONGEST_S = 10.0
"""So much of a recording is deconvolved. Over more, a loudspeaker's own clock drifts away."""
_LEAST_PROMINENCE = 15.0
"""Over 6 s, unrelated speech gives about 6, and a loudspeaker in a meeting room about 55."""

_direct_errors = jax.jit(direct_errors, static_argnames="rate_hz")


class DrySources(NamedTuple):
    """What the sources played, as (source, sample), from the recording's sample `start` on."""

    signals: np.ndarray
    start: int = 0

    @property
    def span(self) -> tuple[int, int]:
        """The recording's samples that they go with."""
        return self.start, self.start + self.signals.shape[1]

    def errors(self, output: np.ndarray, reference: np.ndarray, rate_hz: int) -> dict[str, float]:
        """For the signals within `span`: the means over the sources that sound, if any do."""
        # Whole seconds, so that recordings of all lengths share a few compiled programs.
        padding = ((0, 0), (0, -reference.shape[1] % rate_hz))
        heard, wanted, sources = (np.pad(x, padding) for x in (output, reference, self.signals))
        found = [_direct_errors(heard, wanted, dry, rate_hz) for dry in sources if dry.any()]
        return jax.tree.map(lambda *x: float(np.mean(x)), *found) if found else {}


def _start_in(ears: Signal, dry: Signal, rate_hz: int) -> tuple[int, float]:
    """The ears' sample at which the dry file starts, and how prominent that match is.

    The loudest part of the shorter signal is looked for in all of the longer one.
    """
    short, long = sorted((dry, ears), key=lambda signal: signal.frames)
    count = min(round(_LONGEST_S * rate_hz), short.frames)
    start = loudest_start(short, 0, short.frames, count)
    probe = short.read(start, count)
    place, prominence = find_offset(probe, long, -count, long.frames, rate_hz)
    return (place - start if short is dry else start - place), prominence


def read_dry_file(
    path: Path, ears: Signal, ears_delay: int, span: tuple[int, int], rate_hz: int
) -> DrySources:
    """The loudest part of a file with a source in each channel, within `span` of the recording."""
    recording = open_recording(path)
    require_band(recording, rate_hz)
    with at_rate(recording, rate_hz) as resampled:
        dry = as_signal(resampled, range(recording.channels))
        offset, prominence = _start_in(ears, dry, rate_hz)
        offset -= ears_delay
        first, stop = max(span[0] - offset, 0), min(span[1] - offset, dry.frames)
        if prominence < _LEAST_PROMINENCE or stop - first < SHORTEST_S * rate_hz:
            raise InputError(
                f"{path}: no {SHORTEST_S:g} s of it are heard in the reference. Give what the "
                "source played."
            )
        count = min(round(_LONGEST_S * rate_hz), stop - first)
        start = loudest_start(dry, first, stop, count)
        return DrySources(np.delete(dry.read(start, count), dry.silent, 0), start + offset)
