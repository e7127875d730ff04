"""Every method on the scenes of a data set, one scene after another."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fovbsm_jax.acoustics.arrays import MeasuredArray
from fovbsm_jax.compiling import running_ahead
from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation.results import CLIP_S, REFERENCE, Clip, ItemScores, Problem
from fovbsm_jax.evaluation.scoring.entries import Entry, serving
from fovbsm_jax.evaluation.scoring.folders import find_outputs
from fovbsm_jax.evaluation.scoring.localisation import TrueTracks, localisation, moves
from fovbsm_jax.evaluation.scoring.measures import predicted_quality, start_scoring
from fovbsm_jax.evaluation.scoring.systems import Bench, build_bench
from fovbsm_jax.io.paths import StrPath, in_bucket
from fovbsm_jax.methods.reports import Segment
from fovbsm_jax.simulation.dataset import Dataset, Example, read_dry
from fovbsm_jax.simulation.description import Scene
from fovbsm_jax.simulation.recipe import SPLITS, DatasetRecipe

_PLOTTED_TRACKS = 3


def describe_data(dataset: Dataset, scenes: int) -> dict[str, Any]:
    """What was scored, and whether its rooms, talkers, array and ears are the paper's."""
    sizes = {name: getattr(dataset.recipe, name) for name in ("seed", *SPLITS)}
    device = {name: dataset.header[name] for name in ("array", "hrtf")}
    as_paper = dataset.recipe == dataclasses.replace(DatasetRecipe(), **sizes)
    return {
        "name": (dataset.folder if in_bucket(dataset.folder) else dataset.folder.resolve()).name,
        "split": dataset.split,
        "scenes": scenes,
        **device,
        "as_paper": as_paper and device == {"array": "aria5", "hrtf": "KU100"},
        "devices": min(dataset.recipe.device_count(dataset.split), scenes),
    }


def _stem(index: int) -> str:
    """The name of a scene's own files, and so of an outside method's output for it."""
    return f"{index:06d}"


class SimulatedCorpus:
    """The first `count` scenes of a data set. Methods hear them `gain_db` louder."""

    def __init__(
        self,
        dataset: Dataset,
        count: int,
        entries: Sequence[Entry],
        outputs: Mapping[str, StrPath],
        gain_db: float = 0.0,
        perceptual: bool = False,
    ) -> None:
        self.dataset, self.gain_db, self.perceptual = dataset, gain_db, perceptual
        self.count, self._used = count, sorted(set(map(dataset.device_index, range(count))))
        self.entries, self.notes = serving(entries, [dataset.devices[k].array for k in self._used])
        labels = [REFERENCE, *(entry.label for entry in self.entries)]
        self.outputs = find_outputs(outputs, list(map(_stem, range(count))), labels)
        self.bench = functools.lru_cache(1)(self._build_bench)

    def describe(self) -> dict[str, Any]:
        return describe_data(self.dataset, self.count) | {
            "kind": "scenes",
            "gain_db": self.gain_db,
            "near_field": self.dataset.near_field,
            "rate_hz": self.dataset.rate_hz,
        }

    def _build_bench(self, device: int) -> Bench:
        dataset = self.dataset
        return build_bench(
            self.entries,
            *dataset.devices[device],
            dataset.rate_hz,
            near_field=dataset.near_field,
            check_microphones=dataset.recipe.fault_share > 0,
            most_talkers=dataset.recipe.talkers[1],
        )

    def _conditions(self, index: int, example: Example) -> dict[str, Any]:
        scene, device = example.scene, self.dataset.device_index(index)
        row: dict[str, Any] = {"talkers": len(scene.talkers), "yaw_deg": scene.yaw_deg}
        if scene.talkers:
            row["drr_db"] = max(example.signals.drr_db)
            row["distance_m"] = min(talker.distance_m for talker in scene.talkers)
        if len(self._used) > 1:
            array = self.dataset.devices[device].array
            known_by = "responses" if isinstance(array, MeasuredArray) else "positions"
            row |= {"device": device, "microphones": array.count, "known_by": known_by}
        return row | ({"wearer": 1} if scene.wearer else {})

    def _output(self, label: str, index: int, frames: int) -> np.ndarray:
        with self.outputs[label].open(_stem(index), self.dataset.rate_hz, frames) as signal:
            return signal.read(0, frames)

    def _dry(self, index: int, scene: Scene) -> np.ndarray | None:
        """What those talkers play who sound and stay in one place, and so have one response."""
        if (dry := read_dry(self.dataset.folder, self.dataset.split, index)) is None:
            return None
        return dry[np.array([not x.walk_deg_per_s for x in scene.talkers], bool) & dry.any(1)]

    def _start(self, index: int) -> Callable[[], ItemScores]:
        """Render a scene by every method and start the measures. The result waits for them."""
        example, gain = self.dataset[index], np.float32(10 ** (self.gain_db / 20))
        rig, systems = self.bench(self.dataset.device_index(index))
        microphones, ears = example.signals[:2]
        scaled = example._replace(signals=example.signals._replace(microphones=gain * microphones))
        item = ItemScores(index, rig.rate_hz, self._conditions(index, example))
        renderings = {label: system(scaled) for label, system in systems.items()}
        outputs = {label: rendering.binaural / gain for label, rendering in renderings.items()}
        for label in self.outputs:
            try:
                outputs[label] = self._output(label, index, ears.shape[1])
            except InputError as error:
                item.problems.append(Problem(f"scene {index}", label, str(error)))
        filtered = {label: x for label, x in renderings.items() if systems[label].has_plan}
        heard = {label: x.segments for label, x in renderings.items() if systems[label].listens}
        dry = self._dry(index, example.scene)
        wait = start_scoring(rig, example.signals, outputs, filtered, dry)

        def finish() -> ItemScores:
            item.scores = wait()
            for label in renderings.keys() - filtered.keys():
                measures, by_bin_db = item.scores[label]
                measures["nmse_stft_db"] = measures["nmse_waveform_db"]
                by_bin_db["stft"] = by_bin_db["waveform"]
            unlisted = {entry.label for entry in self.entries if not entry.listed}
            for label in outputs.keys() - unlisted if self.perceptual else ():
                quality = predicted_quality(outputs[label], ears, rig.rate_hz)
                item.scores[label].measures.update(quality)
            if not moves(example.scene):
                for label, segments in heard.items():
                    item.scores[label].measures.update(localisation(example.scene, segments))
            elif heard:
                _follow(item, TrueTracks(rig, example), heard)
            return item

        return finish

    def scores(self) -> Iterator[ItemScores]:
        """The devices measure one scene while the next is rendered."""
        order = sorted(range(self.count), key=self.dataset.device_index)
        return (finish() for finish in running_ahead(map(self._start, order)))

    def clip(self, index: int, labels: list[str]) -> Clip:
        example, rate_hz = self.dataset[index], self.dataset.rate_hz
        systems = self.bench(self.dataset.device_index(index)).systems
        signals = {REFERENCE: example.signals.ears}
        for label in labels:
            if label in systems:
                signals[label] = systems[label](example).binaural
            else:
                signals[label] = self._output(label, index, example.signals.ears.shape[1])
        return Clip(rate_hz, {name: x[:, : round(CLIP_S * rate_hz)] for name, x in signals.items()})


def _follow(item: ItemScores, tracks: TrueTracks, heard: Mapping[str, list[Segment]]) -> None:
    """Add to the scores how well each method followed talkers who move."""
    for label, segments in heard.items():
        item.scores[label].measures.update(tracks.errors(segments))
        item.delays_s[label] = tracks.times_to_find_s(segments)
    if item.index < _PLOTTED_TRACKS:
        estimates = {
            label: [(s.start_s, s.end_s, s.sources[0]["azimuth_deg"]) for s in found if s.sources]
            for label, found in heard.items()
        }
        item.track = {"scene": item.index, "truth": tracks.truth(), "estimates": estimates}
