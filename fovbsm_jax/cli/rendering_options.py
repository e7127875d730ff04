"""The options that `render` and `export` share."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from fovbsm_jax.errors import InputError

if TYPE_CHECKING:
    from fovbsm_jax.rendering.files import FileRenderer


@dataclass(frozen=True, kw_only=True)
class RenderingOptions:
    """What decides the filters."""

    method: Literal["bsm", "fov", "net", "focus", "focus-search"] | None = None
    """The default is that of --model, or else focus. focus-search is focus without its network."""
    array: str | None = None
    """aria5, aria7, semicircle6, a CSV of positions or a SOFA file of measured responses. The
    default is aria7 for seven channels and otherwise aria5."""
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
    """For focus: the most point sources to look for, from 1 to 8."""

    def settings_files(self) -> list[Path | None]:
        """The files that these options read, and that no output may replace."""
        model_files = self.model.rglob("*") if self.model else ()
        return [Path(self.array) if self.array else None, self.hrtf, *model_files]

    def file_renderer(
        self, default: str, head_track: Path | None = None, **settings: bool
    ) -> "FileRenderer":
        """Load and check everything that does not depend on the recording."""
        if not all(map(math.isfinite, (self.yaw, self.pitch, self.roll, *self.fov))):
            raise InputError("--yaw, --pitch, --roll and --fov must be finite numbers of degrees.")
        if min(self.fov[2:]) <= 0:
            raise InputError("--fov: the two half-widths must be above 0.")

        import numpy as np

        from fovbsm_jax.filters.masks import FieldOfView
        from fovbsm_jax.io.arrays import load_array
        from fovbsm_jax.io.compiled import keep_compiled_code
        from fovbsm_jax.io.hrtf import load_hrtf
        from fovbsm_jax.io.tables.head_track import load_head_track
        from fovbsm_jax.methods.model_files import load_model
        from fovbsm_jax.rendering.files import FileRenderer
        from fovbsm_jax.rendering.head import HeadTrack

        keep_compiled_code()
        times_s, angles = (
            load_head_track(head_track) if head_track else (np.zeros(1), np.zeros((1, 3)))
        )
        head = HeadTrack(times_s, angles + np.array([self.yaw, self.pitch, self.roll]))
        model = load_model(self.model) if self.model else None
        method = self.method or (model.architecture.method if model else default)
        return FileRenderer(
            method,
            head,
            load_array(self.array) if self.array else None,
            self.array,
            load_hrtf(self.hrtf),
            model,
            self.channels,
            view=FieldOfView(*self.fov),
            most_sources=self.most_sources,
            **settings,
        )
