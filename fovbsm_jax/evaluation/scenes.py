"""Every method on the scenes of a data set, one scene in memory for each JAX device."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fovbsm_jax.acoustics.arrays import MeasuredArray
from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation.contenders import Bench, Conditions, build_bench
from fovbsm_jax.evaluation.dry import DrySources
from fovbsm_jax.evaluation.entries import Entry, serving
from fovbsm_jax.evaluation.outputs import find_outputs
from fovbsm_jax.evaluation.perceptual import predicted_quality
from fovbsm_jax.evaluation.scores import Scorer
from fovbsm_jax.evaluation.tracks import Tracker, localisation
from fovbsm_jax.evaluation.trial import CLIP_S, REFERENCE, Clip, Problem, Trial
from fovbsm_jax.evaluation.truth import moves
from fovbsm_jax.io.locations import in_bucket
from fovbsm_jax.io.paths import StrPath
from fovbsm_jax.rendering.reports import Segment
from fovbsm_jax.simulation.dataset import Dataset, Example
from fovbsm_jax.simulation.recipe import SPLITS, DatasetRecipe
from fovbsm_jax.simulation.storage import read_dry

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


class Scenes:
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
        self.order = sorted(range(count), key=dataset.device_index)
        self._used = sorted(set(map(dataset.device_index, self.order)))
        self.entries, self.notes = serving(entries, [dataset.devices[k].array for k in self._used])
        labels = [REFERENCE, *(entry.label for entry in self.entries)]
        self.outputs = find_outputs(outputs, list(map(_stem, range(count))), labels)
        self._benches: dict[int, tuple[int, Bench]] = {}

    def describe(self) -> dict[str, Any]:
        return describe_data(self.dataset, len(self.order)) | {
            "kind": "scenes",
            "gain_db": self.gain_db,
            "near_field": self.dataset.near_field,
            "rate_hz": self.dataset.rate_hz,
        }

    def bench(self, slot: int, device: int) -> Bench:
        """The contenders for one of the data set's devices. Each slot keeps its last."""
        if slot not in self._benches or self._benches[slot][0] != device:
            dataset = self.dataset
            conditions = Conditions(
                *dataset.devices[device],
                dataset.rate_hz,
                dataset.near_field,
                check_microphones=dataset.recipe.fault_share > 0,
                most_talkers=dataset.recipe.talkers[1],
            )
            self._benches[slot] = device, build_bench(self.entries, conditions)
        return self._benches[slot][1]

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

    def score(self, slot: int, index: int) -> Trial:
        example, gain = self.dataset[index], np.float32(10 ** (self.gain_db / 20))
        rig, contenders = self.bench(slot, self.dataset.device_index(index))
        microphones, ears = example.signals[:2]
        scaled = example._replace(signals=example.signals._replace(microphones=gain * microphones))
        scorer = Scorer(rig, example.signals, float(gain))
        trial = Trial(index, rig.rate_hz, self._conditions(index, example))
        heard: dict[str, list[Segment]] = {}
        waveforms: dict[str, np.ndarray] = {}
        for label, contender in contenders.items():
            rendering = contender(scaled)
            trial.scores[label], waveforms[label] = scorer(rendering), rendering.binaural / gain
            if contender.listens:
                heard[label] = rendering.segments
        for label in self.outputs:
            try:
                waveforms[label] = self._output(label, index, ears.shape[1])
                trial.scores[label] = scorer.waveform(gain * waveforms[label])
            except InputError as error:
                trial.problems.append(Problem(f"scene {index}", label, str(error)))
        if (dry := read_dry(self.dataset.folder, self.dataset.split, index)) is not None:
            still = DrySources(dry[[not x.walk_deg_per_s for x in example.scene.talkers]])
            for label, waveform in waveforms.items():
                trial.scores[label].measures.update(still.errors(waveform, ears, rig.rate_hz))
        unlisted = {entry.label for entry in self.entries if not entry.listed}
        for label in waveforms.keys() - unlisted if self.perceptual else ():
            trial.scores[label].measures.update(
                predicted_quality(waveforms[label], ears, rig.rate_hz)
            )
        if not moves(example.scene):
            for label, segments in heard.items():
                trial.scores[label].measures.update(localisation(example.scene, segments))
        elif heard:
            _follow(trial, Tracker(rig, example), heard)
        return trial

    def clip(self, index: int, labels: list[str]) -> Clip:
        example, rate_hz = self.dataset[index], self.dataset.rate_hz
        contenders = self.bench(0, self.dataset.device_index(index)).contenders
        signals = {REFERENCE: example.signals.ears}
        for label in labels:
            if label in contenders:
                signals[label] = contenders[label](example).binaural
            else:
                signals[label] = self._output(label, index, example.signals.ears.shape[1])
        return Clip(rate_hz, {name: x[:, : round(CLIP_S * rate_hz)] for name, x in signals.items()})


def _follow(trial: Trial, tracker: Tracker, heard: Mapping[str, list[Segment]]) -> None:
    """Add to the trial how well each method followed talkers who move."""
    for label, segments in heard.items():
        trial.scores[label].measures.update(tracker.errors(segments))
        trial.delays_s[label] = tracker.times_to_find_s(segments)
    if trial.index < _PLOTTED_TRACKS:
        estimates = {
            label: [(s.start_s, s.end_s, s.sources[0]["azimuth_deg"]) for s in found if s.sources]
            for label, found in heard.items()
        }
        trial.track = {"scene": trial.index, "truth": tracker.truth(), "estimates": estimates}
