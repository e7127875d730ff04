"""The paper's azimuth sweep: the direct sound's cues, through filters made from a real room."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation.scoring.localisation import main_segment, places
from fovbsm_jax.evaluation.scoring.systems import System
from fovbsm_jax.filters.apply import reproduced_hrtf
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.filters.solve import Filters
from fovbsm_jax.io.audio import default_speech_path
from fovbsm_jax.metrics.cues import cue_errors
from fovbsm_jax.simulation.dataset import Dataset, Example
from fovbsm_jax.simulation.rooms import PAPER_ROOMS
from fovbsm_jax.simulation.scenes import Scene, Simulator, Talker
from fovbsm_jax.simulation.sources import list_speech, read_speech

WAVES = ("plane", "spherical")
_DISTANCE_M = 0.62


def held_out_speech(dataset: Dataset, folder: Path | None) -> list[Path]:
    """The files of speakers that training has not heard, or else the packaged speech."""
    if folder is None:
        return [default_speech_path()]
    files, split = list_speech(folder), "test" if dataset.split == "train" else dataset.split
    names = [n for name in dataset.header["speakers"].get(split, ()) for n in files.get(name, ())]
    if not names:
        raise InputError(
            f"{folder}: none of the {split} speakers of {dataset.folder} is in it. Give the folder "
            "that the data set was made from, or leave --speech out."
        )
    return [folder / name for name in names]


@jax.jit
def _errors(rig: Rig, filters: Filters, direction: jax.Array) -> dict[str, jax.Array]:
    """Each cue's error for each of `WAVES`."""
    nearness = jnp.array([0, 1 / _DISTANCE_M])
    directions = jnp.tile(direction, (2, 1))
    steering = rig.array.steering(rig.frequencies_hz, directions, nearness)
    compare = jax.vmap(lambda pair, ears: cue_errors(pair, ears, rig.frequencies_hz), 2)
    return compare(reproduced_hrtf(filters, steering), rig.ears(directions, nearness=nearness))


def cue_sweep(
    rig: Rig,
    systems: Mapping[str, System],
    speech: Sequence[Path],
    azimuths_deg: np.ndarray,
    progress: Callable[[int, int], None],
) -> dict[str, dict[str, Any]]:
    """For each method, wave and cue: the error at each azimuth, and the mean."""
    simulator = Simulator(rig.array, rig.hrtf, rig.rate_hz, rig.near_field)
    random = np.random.default_rng(0)
    errors: dict[str, list] = {name: [] for name in systems}
    for done, azimuth_deg in enumerate(azimuths_deg.tolist(), 1):
        scene = Scene(PAPER_ROOMS[1], (Talker(azimuth_deg, 0.0, _DISTANCE_M),))
        path, length = speech[random.choice(len(speech))], round(scene.duration_s * rig.rate_hz)
        dry = read_speech(path, length, rig.rate_hz, random.random())
        signals = simulator.simulate(scene, [dry])
        for name, system in systems.items():
            _, segments, filters = system(Example(scene, signals, ()))
            found = _errors(rig, filters[main_segment(segments)], places(scene.talkers, 0)[0])
            errors[name].append(jax.device_get(found))
        progress(done, len(azimuths_deg))

    def over_azimuth(rows: list, wave: int) -> dict[str, Any]:
        series = {cue: np.array([row[cue][wave] for row in rows], float) for cue in rows[0]}
        return {cue: {"mean": x.mean(), "by_azimuth": x} for cue, x in series.items()}

    return {
        name: {wave: over_azimuth(rows, k) for k, wave in enumerate(WAVES)}
        for name, rows in errors.items()
    }
