"""`fovbsm export`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import tyro

from fovbsm_jax.cli.options import RenderingOptions
from fovbsm_jax.cli.progress import rendering_bar
from fovbsm_jax.errors import InputError

if TYPE_CHECKING:
    from fovbsm_jax.filters.rig import Rig
    from fovbsm_jax.filters.solve import Filters
    from fovbsm_jax.io.audio import Recording
    from fovbsm_jax.rendering.files import FileRenderer

_DEFAULT_RATE_HZ = 48000


@dataclass(frozen=True)
class Options(RenderingOptions):
    """Write FIR filters from each microphone to each ear, or to each channel of Ambisonics.

    Without --input the default method is bsm, or bsm-tuned for Ambisonics.
    """

    output: tyro.conf.Positional[Path]
    """A .sofa file, or a .wav file with a .json file beside it."""
    input: tuple[Path, ...] = ()
    """For a method that listens: the recording to design for. Its longest segment's filters are
    written, for the head as it is when that segment starts."""
    rate: int | None = None
    """The filters' sample rate. The default is the input's, or else 48000."""
    matrix: bool = False
    """Give the WAV one channel for each output, with the microphones' filters end to end, as
    SPARTA's matrixconv and mcfx_convolver want. Otherwise it has a channel for each filter."""


def _for_recording(
    options: Options, files: "FileRenderer", recording: "Recording"
) -> tuple[str, "Rig", "Filters"]:
    if options.rate not in (None, recording.rate_hz):
        raise InputError(f"{recording.name}: its rate is {recording.rate_hz} Hz. Leave --rate out.")
    head = options.head_for(recording.duration_s)
    source = files.reader.read(recording)
    method, filters = files.longest_filters(source, head)
    return method, files.renderer(source.array_name, recording.rate_hz).engine.rig, filters


def _for_any_sound(options: Options, files: "FileRenderer") -> tuple[str, "Rig", "Filters"]:
    import numpy as np

    if options.head_track:
        raise InputError("--head-track goes with --input. For a still head use --yaw.")
    rate_hz = _DEFAULT_RATE_HZ if options.rate is None else options.rate
    renderer = files.renderer(files.reader.default_name, rate_hz)
    engine = renderer.engine
    if engine.listens:
        raise InputError(
            f"the filters of {engine.method} depend on the sound. Give a recording with --input."
        )
    silence = np.zeros((engine.rig.array.count, 1))
    return engine.method, engine.rig, renderer.render(silence, options.head_for(1.0)).filters[0]


def run(options: Options) -> None:
    """Design and write the filters."""
    import numpy as np

    from fovbsm_jax.filters.apply import fir_taps
    from fovbsm_jax.io.atomic import refuse_overwrite
    from fovbsm_jax.io.audio import open_recording
    from fovbsm_jax.io.filters import check_filter_path, save_filters

    check_filter_path(options.output, options.matrix)
    for path in (options.output, options.output.with_suffix(".json")):
        refuse_overwrite(path, [*options.input, *options.settings_files()])
    files = options.file_renderer(has_sound=bool(options.input), steady=True)
    recording = open_recording(options.input) if options.input else None
    with rendering_bar(options.output.name, recording.duration_s if recording else 0):
        method, rig, filters = (
            _for_recording(options, files, recording)
            if recording
            else _for_any_sound(options, files)
        )
    bulk = round(rig.hrtf.bulk_delay_s * rig.rate_hz)
    taps = np.pad(np.asarray(fir_taps(filters)), ((0, 0), (0, 0), (bulk, 0)))
    title = f"fovbsm {method} filters"
    save_filters(options.output, taps, rig.rate_hz, rig.hop, title, options.matrix)
    outputs = "2 ears" if options.ambisonics is None else f"{len(taps)} AmbiX channels"
    print(
        f"{options.output}: {rig.array.count} microphones to {outputs}, {taps.shape[-1]} taps at "
        f"{rig.rate_hz} Hz, latency {rig.hop} samples ({1000 * rig.hop / rig.rate_hz:.1f} ms)"
    )
