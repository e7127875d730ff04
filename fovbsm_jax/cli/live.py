"""`fovbsm live`."""

import dataclasses
import functools
import math
import shlex
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import tyro

from fovbsm_jax.cli.options import MOST_GAIN_DB, RenderingOptions, TrackOptions
from fovbsm_jax.cli.progress import rendering_bar
from fovbsm_jax.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from fovbsm_jax.io.tracks import TrackLog
    from fovbsm_jax.live.card import Card, SoundCard
    from fovbsm_jax.live.files import Loop
    from fovbsm_jax.live.session import Session
    from fovbsm_jax.live.trackers import HeadTracker
    from fovbsm_jax.rendering.files import FileRenderer

_MOST_BLOCK, _MOST_BUFFER_MS = 8192, 1000


@dataclass(frozen=True)
class Options(RenderingOptions):
    """Render a sound card's microphones to headphones, with a head tracker."""

    list_devices: Annotated[bool, tyro.conf.FlagCreatePairsOff] = False
    """List the sound devices, and stop."""
    input: Annotated[str | None, tyro.conf.arg(metavar="NAME|NUMBER")] = None
    """The device with the microphones. They are its first channels, unless --channels is given."""
    file: Path | None = None
    """A recording to play over and over in place of the microphones."""
    output: Annotated[str | None, tyro.conf.arg(metavar="NAME|NUMBER")] = None
    """The device with the headphones. The default is the system's."""
    output_channels: str | None = None
    """The output's channels, counted from 0, such as 2,3. The default is the first ones."""
    rate: int | None = None
    """The sample rate in Hz. The default is the card's."""
    block: int = 0
    """The samples in each of the card's blocks. With 0 the card chooses."""
    buffer_ms: float = 16.0
    """The time that rendering may take. More drops fewer blocks, and is later by as much."""
    gain_db: float = 0.0
    """Gain to apply before the limiter."""
    limit_db: float = -6.0
    """The limiter's ceiling in dBFS."""
    compare: bool = True
    """Also run bsm-tuned and the nearest two microphones, for a key to switch to."""
    tracker: Literal["osc", "opentrack"] | None = None
    """Follow a head tracker's UDP packets. --track-flip and --track-recentre apply to it."""
    port: int | None = None
    """The tracker's port. The default is 9000 for osc and 4242 for opentrack."""
    bind: str = "127.0.0.1"
    """The address to listen on. For a tracker on another machine or a phone, give 0.0.0.0."""
    osc_address: str | None = None
    """Your own OSC address, with the head's yaw, pitch and roll in --track-angle-unit, or its
    quaternion w, x, y, z in --track-axes."""
    record: Path | None = None
    """A folder in which to keep the microphones and the head track."""
    seconds: float | None = None
    """Stop after this long. Otherwise q or Ctrl-C stops."""

    @functools.cached_property
    def track_log(self) -> "TrackLog | None":
        """With a tracker, the --track options describe that and no file."""
        return None if self.tracker else super().track_log


def _check(options: Options) -> None:
    ranges = {
        "gain_db": (-MOST_GAIN_DB, MOST_GAIN_DB),
        "limit_db": (-MOST_GAIN_DB, 0),
        "block": (0, _MOST_BLOCK),
        "buffer_ms": (0, _MOST_BUFFER_MS),
    }
    for name, (least, most) in ranges.items():
        if not least <= (value := getattr(options, name)) <= most:
            raise InputError(f"{_flag(name)} {value}: it must be from {least} to {most}.")
    if options.seconds is not None and not options.seconds > 0:
        raise InputError(f"--seconds {options.seconds}: it must be above 0.")
    if options.file and options.input:
        raise InputError("--file plays in place of --input. Leave one of them out.")
    of_a_log = options.head_track, options.track_offset, options.track_time_unit
    if options.tracker and any(value is not None for value in of_a_log):
        raise InputError("--tracker takes the place of --head-track and its clock. Give only one.")
    if not options.tracker and (options.port is not None or options.bind != Options.bind):
        raise InputError("--port and --bind are for a tracker. Add --tracker osc or opentrack.")
    if options.osc_address is None:
        if options.tracker and (options.track_axes or options.track_angle_unit):
            raise InputError("--track-axes and --track-angle-unit need an --osc-address.")
    elif options.tracker != "osc" or not options.osc_address.startswith("/"):
        raise InputError("--osc-address needs --tracker osc and an address such as /head/ypr.")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _open_tracker(options: Options) -> "HeadTracker":
    from fovbsm_jax.io.tracks import TrackSettings
    from fovbsm_jax.live.trackers import HeadTracker

    assert options.tracker
    settings = TrackSettings(
        angle_unit=options.track_angle_unit,
        axes=options.track_axes,
        flip=tuple((options.track_flip or "").replace(",", " ").split()),
        recentre=options.track_recentre,
        flags=True,
    )
    return HeadTracker(options.tracker, options.bind, options.port, options.osc_address, settings)


def _channels(device: "SoundCard", flag: str, text: str | None, count: int, use: str) -> list[int]:
    """The device's `count` channels: those listed, or else its first."""
    from fovbsm_jax.io.audio import parse_channels

    if device.channels < count:
        raise InputError(
            f"{use}, but the device {device.name!r} has {device.channels}. Choose another: "
            "`fovbsm live --list-devices` lists them."
        )
    try:
        chosen = list(parse_channels(text, device.channels) if text else range(count))
    except InputError as error:
        message = str(error).replace("--channels", flag, 1).replace("recording's", "device's")
        raise InputError(message) from None
    if len(chosen) != count:
        raise InputError(f"{use}, but {flag} {text} picks {len(chosen)}.")
    return chosen


def _head(
    options: Options, tracker: "HeadTracker | None", period_s: float | None
) -> Callable[[float], "np.ndarray"]:
    """The head at each time. A --head-track starts again whenever a --file does."""
    turned = options.yaw, options.pitch, options.roll
    if tracker:
        return lambda _: tracker.head_deg() + turned
    track = options.head_for(period_s or options.seconds)  # type: ignore[arg-type]
    return lambda time_s: track.at(time_s % (period_s or math.inf))


def _session(
    options: Options, renderers: "FileRenderer", array_name: str, rate_hz: int, head_at: Callable
) -> "Session":
    """Compile the method and those that it is compared with."""
    from fovbsm_jax.live.session import Session
    from fovbsm_jax.methods.registry import TUNED_BASELINE

    with rendering_bar("live", math.inf):
        streams = [renderers.renderer(array_name, rate_hz)]
        if options.compare and streams[0].engine.method != TUNED_BASELINE:
            baseline = dataclasses.replace(
                options,
                method=TUNED_BASELINE,
                array=array_name,
                model=None,
                regularisation=None,
                voice=None,
                voice_gain_db=0.0,
            )
            streams.append(baseline.file_renderer(stream=True).renderer(array_name, rate_hz))
        return Session(streams, head_at, options.compare, options.gain_db, options.limit_db)


def render_command(options: Options, folder: Path, array_name: str) -> list[str]:
    """The command that makes the method's sound again from what was recorded."""
    from fovbsm_jax.live.files import HEAD, MICROPHONES

    words = ["fovbsm", "render", folder / MICROPHONES, folder / "rendered.wav", "--stream"]
    words += ["--head-track", folder / HEAD, "--array", array_name]
    in_the_files = {"array", "channels", "yaw", "pitch", "roll"}
    in_the_files |= {field.name for field in dataclasses.fields(TrackOptions)}
    for name in [*(field.name for field in dataclasses.fields(RenderingOptions)), "gain_db"]:
        if name in in_the_files or (value := getattr(options, name)) == getattr(Options, name):
            continue
        if isinstance(value, bool):
            words.append(_flag(name if value else f"no_{name}"))
        else:
            words += [_flag(name), *(value if isinstance(value, tuple) else [value])]
    return [*map(str, words)]


@contextmanager
def _until_stopped() -> Iterator[threading.Event]:
    """Ctrl-C, `kill` and a closed terminal only set the event, so that nothing is half written."""
    stopped = threading.Event()
    numbers = [getattr(signal, x) for x in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, x)]
    before = {number: signal.signal(number, lambda *_: stopped.set()) for number in numbers}
    try:
        yield stopped
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _summarise(session: "Session", card: "Card", tracker: "HeadTracker | None") -> None:
    load = session.busy_s / session.time_s if session.samples else 0
    print(
        f"Played {session.time_s:.1f} s at {card.rate_hz} Hz with a load of {load:.0%}. "
        f"{card.dropped} of {card.blocks} blocks were dropped."
    )
    if card.dropped:
        print("To drop fewer, try a longer --buffer-ms, --no-compare or a lower --rate.")
    if card.skipped_samples:
        print(f"{card.skipped_samples / card.rate_hz:.1f} s of input were skipped to catch up.")
    if tracker and tracker.malformed:
        print(f"{tracker.malformed} malformed packets from the tracker were ignored.")


def _listen(
    options: Options,
    session: "Session",
    card: "Card",
    tracker: "HeadTracker | None",
    loop: "Loop | None",
    stopped: threading.Event,
) -> None:
    from fovbsm_jax.live.terminal import Terminal

    end_s = options.seconds or math.inf
    with Terminal(session, card, tracker) as terminal:
        while not (stopped.is_set() or terminal.quit) and session.time_s < end_s:
            block = card.take()
            card.give(session.process(loop.read(block.shape[1]) if loop else block))
            terminal.update()


def run(options: Options) -> None:
    """Play until stopped. Everything is checked and compiled before the sound starts."""
    from fovbsm_jax.io.audio import open_recording
    from fovbsm_jax.io.limits import check_rate
    from fovbsm_jax.live.card import Card, find_device, list_devices
    from fovbsm_jax.live.files import Loop, Recorder, check_unused

    _check(options)
    if options.list_devices:
        print(list_devices())
        return
    if options.record:
        check_unused(options.record)
    recording = open_recording(options.file) if options.file else None
    source = None if recording else find_device(options.input, "input")
    sink = find_device(options.output, "output")
    rate_hz = (source or sink).rate_hz if options.rate is None else options.rate
    check_rate("the sound card (see --rate)", rate_hz)

    with ExitStack() as stack:
        tracker = stack.enter_context(closing(_open_tracker(options))) if options.tracker else None
        renderers = options.file_renderer(stream=True)
        array_name, inputs, loop = renderers.reader.default_name, [], None
        if recording:
            found = renderers.reader.read(recording)
            array_name, loop = found.array_name, Loop(recording, found.channels, rate_hz)
        elif source:
            count = renderers.reader.array_of(array_name).count
            use = f"the array {array_name} (see --array) needs {count} input channels"
            inputs = _channels(source, "--channels", options.channels, count, use)
        count = 2 if options.ambisonics is None else (options.ambisonics + 1) ** 2
        use = f"the sound needs {count} output channels"
        outputs = _channels(sink, "--output-channels", options.output_channels, count, use)
        card = Card(rate_hz, inputs, outputs, options.buffer_ms / 1000)
        head_at = _head(options, tracker, recording.duration_s if recording else None)
        session = _session(options, renderers, array_name, rate_hz, head_at)

        stopped, recorder = stack.enter_context(_until_stopped()), None
        if options.record:
            recorder = Recorder(options.record, rate_hz, session.microphones)
            stack.enter_context(closing(recorder))
        if tracker:
            tracker.discard_waiting()
        session.start(recorder)
        stack.enter_context(card.running(source, sink, options.block))
        if options.record:
            command = shlex.join(render_command(options, options.record, array_name))
            stack.callback(print, f"To hear the recording again:\n  {command}")
        stack.callback(_summarise, session, card, tracker)
        _listen(options, session, card, tracker, loop, stopped)
