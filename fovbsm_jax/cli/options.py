"""The options that several commands share, and what they mean."""

import functools
import math
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import tyro

from fovbsm_jax.errors import InputError

if TYPE_CHECKING:
    from fovbsm_jax.io.tracks import TrackLog
    from fovbsm_jax.rendering.files import FileRenderer
    from fovbsm_jax.rendering.head import HeadTrack
    from fovbsm_jax.simulation.dataset import Dataset

MOST_GAIN_DB = 200


@dataclass(frozen=True, kw_only=True)
class TrackOptions:
    """How the listener's head moves."""

    head_track: Path | None = None
    """A CSV of times with yaw, pitch and roll or a quaternion. --yaw, --pitch and --roll are added
    to it."""
    track_offset: float | None = None
    """The time on the track's clock, in seconds, at which the recording starts. The default is 0,
    or the first row's time if the clock starts far from 0."""
    track_time_unit: Literal["s", "ms", "us", "ns"] | None = None
    """The unit of the track's times, whatever their heading says."""
    track_angle_unit: Literal["deg", "rad"] | None = None
    """The unit of the track's angles, whatever their headings say."""
    track_axes: str | None = None
    """Where the x, y and z of the track's quaternions point, from front, back, left, right, up and
    down: flu (the default), rub for OpenXR, ruf for Unity, frd for aerospace."""
    track_flip: str | None = None
    """The track's angles that run the other way, such as yaw or yaw,roll."""
    track_recentre: bool = False
    """Take the track's orientation at the recording's start, once settled, as facing front."""

    def head_track_for(self, duration_s: float) -> "HeadTrack":
        """The checked track for a recording this long; without one, a head that faces front."""
        from fovbsm_jax.rendering.head import HeadTrack, as_head_track

        log = self.track_log
        return HeadTrack(*log.lined_up(duration_s)) if log else as_head_track((0, 0, 0))

    @functools.cached_property
    def track_log(self) -> "TrackLog | None":
        """The file, read on first use."""
        from fovbsm_jax.io.tracks import TrackSettings, read_track_log

        settings = TrackSettings(
            self.track_offset,
            self.track_time_unit,
            self.track_angle_unit,
            self.track_axes,
            tuple((self.track_flip or "").replace(",", " ").split()),
            self.track_recentre,
            flags=True,
        )
        if self.head_track is not None:
            return read_track_log(self.head_track, settings)
        if settings != TrackSettings(flags=True):
            raise InputError("the --track options describe a file. Name it with --head-track.")
        return None


@dataclass(frozen=True, kw_only=True)
class RenderingOptions(TrackOptions):
    """What decides the filters."""

    method: Annotated[str | None, tyro.conf.arg(metavar="NAME|MODULE:CLASS")] = None
    """beam, focus, focus-search, net, fov, bsm, bsm-tuned, or your own class. The default is that
    of --model, or else beam for streams and Ambisonics, and focus for the rest."""
    array: str | None = None
    """aria5, aria7, aria7-meta, semicircle6, a file of positions or a SOFA file of measured
    responses. By default seven channels are Aria's, in the order that fits, and others aria5."""
    hrtf: Path | None = None
    """A SOFA file. The default is the KU100."""
    model: Path | None = None
    """A folder written by `fovbsm train`. The default is the shipped model."""
    channels: str | None = None
    """Pick and reorder channels, counted from 0, such as 0-4,6,5."""
    yaw: float = 0.0
    """Turn the listener's head this many degrees to the left."""
    pitch: float = 0.0
    """Raise the listener's nose by this many degrees."""
    roll: float = 0.0
    """Lower the listener's right ear by this many degrees."""
    fov: tuple[float, float, float, float] = (0.0, 0.0, 60.0, 20.0)
    """For the method fov: the centre's azimuth and elevation, then the two half-widths."""
    most_sources: int = 3
    """For beam and focus: the most point sources to look for, from 1 to 8."""
    regularisation: float | None = None
    """λ of the solve, in place of the method's own. The paper's is 0.001, and real devices want
    about 4. A method that sets λ from the sound takes it as a floor."""
    no_near_field: Annotated[bool, tyro.conf.FlagCreatePairsOff] = False
    """Give near sources the paper's far-field ears."""
    voice: Path | None = None
    """The wearer's own voice, as a file from `fovbsm enrol`. Or auto, to recognise the wearer with
    no enrolment, as beam and focus do by default; or off."""
    voice_gain_db: float = 0.0
    """How much louder the wearer's voice is made, up to 20. Negative is quieter."""
    ambisonics: Annotated[int | None, tyro.conf.arg(metavar="ORDER")] = None
    """Give AmbiX (ACN, SN3D) of this order, 1 to 5, in place of two ears."""
    check_microphones: bool = True
    """Leave out faulty microphones, and warn of them and of channels in the wrong order."""

    def settings_files(self) -> list[Path | None]:
        """The files that these options read, and that no output may replace."""
        model_files = self.model.rglob("*") if self.model else ()
        array = Path(self.array) if self.array else None
        return [array, self.hrtf, self.voice, self.head_track, *model_files]

    def head_for(self, duration_s: float) -> "HeadTrack":
        """The listener's head during a recording this long."""
        track = self.head_track_for(duration_s)
        return track._replace(angles_deg=track.angles_deg + [self.yaw, self.pitch, self.roll])  # noqa: RUF005

    def _check(self) -> None:
        if not all(map(math.isfinite, (self.yaw, self.pitch, self.roll, *self.fov))):
            raise InputError("--yaw, --pitch, --roll and --fov must be finite numbers of degrees.")
        if min(self.fov[2:]) <= 0:
            raise InputError("--fov: the two half-widths must be above 0.")
        if self.regularisation is not None and not 0 < self.regularisation < math.inf:
            raise InputError(
                f"--regularisation {self.regularisation}: give a finite number above 0."
            )

    def file_renderer(self, has_sound: bool = True, **settings: bool) -> "FileRenderer":
        """Load and check everything that does not depend on the recording."""
        self._check()

        from fovbsm_jax.compiling import keep_compiled_code
        from fovbsm_jax.filters.masks import FieldOfView
        from fovbsm_jax.io.arrays import load_array
        from fovbsm_jax.io.hrtf import load_hrtf
        from fovbsm_jax.methods.registry import (
            BASELINE,
            TUNED_BASELINE,
            Settings,
            choose_method,
            default_method,
        )
        from fovbsm_jax.rendering.files import FileRenderer
        from fovbsm_jax.rendering.inputs import InputReader
        from fovbsm_jax.rendering.setup import check_ambisonics

        keep_compiled_code()
        _ = self.track_log  # A bad track should not wait for the first recording.
        options = Settings(
            FieldOfView(*self.fov), self.most_sources, self.voice, self.voice_gain_db
        )
        fixed = BASELINE if self.ambisonics is None else TUNED_BASELINE
        default = default_method(settings.get("stream", False), self.ambisonics)
        name = self.method or (None if self.model else default if has_sound else fixed)
        choice = choose_method(name, self.model, options)
        if self.ambisonics is not None:
            check_ambisonics(choice, self.ambisonics, self.hrtf)
        array = load_array(self.array) if self.array else None
        reader = InputReader(
            choice, array, self.array, self.channels, self.check_microphones, _note
        )
        near_field = False if self.no_near_field else None
        hrtf = load_hrtf(self.hrtf) if self.ambisonics is None else None
        return FileRenderer(
            reader, hrtf, self.regularisation, near_field, self.ambisonics, **settings
        )


def _note(message: str) -> None:
    print(f"fovbsm: note: {message}", file=sys.stderr)


def open_dataset(folder: Path, split: str, array: str | None, hrtf: Path | None) -> "Dataset":
    """A complete split. `--array` and `--hrtf` are checked against those that it holds."""
    from fovbsm_jax.io.arrays import load_array
    from fovbsm_jax.io.hrtf import load_hrtf
    from fovbsm_jax.simulation.dataset import Dataset

    dataset = Dataset(folder, split)
    dataset.require_device(load_array(array) if array else None, load_hrtf(hrtf) if hrtf else None)
    dataset.require_complete()
    return dataset
