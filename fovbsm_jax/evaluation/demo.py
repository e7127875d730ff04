"""The demo: two simulated scenes, rendered by each method, as audio files and a page."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation.reports.figures import nmse_figure, view_figure
from fovbsm_jax.evaluation.reports.pages import (
    Html,
    ReportTable,
    definitions,
    image,
    joined,
    marked,
    number,
    page,
    player,
    section,
    tag,
)
from fovbsm_jax.evaluation.reports.report import levelled
from fovbsm_jax.evaluation.reports.tables import NMSE, TERMS
from fovbsm_jax.evaluation.results import REFERENCE
from fovbsm_jax.evaluation.scoring.entries import Entry
from fovbsm_jax.evaluation.scoring.localisation import APERTURES, main_segment
from fovbsm_jax.evaluation.scoring.measures import Scores, start_scoring
from fovbsm_jax.evaluation.scoring.systems import Bench
from fovbsm_jax.filters.masks import FieldOfView
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.io.audio import default_speech_path, find_audio, open_recording
from fovbsm_jax.rendering.offline import Rendering
from fovbsm_jax.simulation.dataset import RATE_HZ, Example
from fovbsm_jax.simulation.description import Scene, Talker, Wearer
from fovbsm_jax.simulation.rooms import PAPER_ROOMS
from fovbsm_jax.simulation.scenes import Simulator
from fovbsm_jax.simulation.sources import read_speech

CONVERSATION = "conversation-"
"""What the second scene's files start with."""
RECORDING = "microphones"
"""The file with all of the array's channels."""
_ROOM, _TALKER = PAPER_ROOMS[1], Talker(45.0, 9.0, 0.6)
_SHORTEST_S, _LONGEST_S = 3.0, 10.0
_TURN_S, _PAUSE_S = 2.7, 0.3
_PARTNER = Talker(-30.0, 0.0, 1.0, turns_s=((0.0, _TURN_S),))
_WEARER = Wearer(level_db=20.0, turns_s=((_TURN_S + _PAUSE_S, 2 * _TURN_S + _PAUSE_S),))
"""A mouth a tenth as far away as the partner's is 20 dB louder for the same effort."""
_MEASURES = {"nmse_waveform_db": NMSE} | {x: TERMS[x] for x in ("colouration_db", "treble_db")}


class DemoScene(NamedTuple):
    """One scene with each method's rendering and scores. Its files' names start with `prefix`."""

    prefix: str
    example: Example
    renderings: dict[str, Rendering]
    scores: dict[str, Scores]

    def audio(self) -> dict[str, np.ndarray]:
        """Each file's samples, all with one gain."""
        microphones, ears = self.example.signals[:2]
        outputs = {label: rendering.binaural for label, rendering in self.renderings.items()}
        signals = levelled({REFERENCE: ears, **outputs, RECORDING: microphones})
        return {f"{self.prefix}{name}.wav": signal for name, signal in signals.items()}


def speech_file(speech: Path | None) -> Path:
    """The given file, the first one in the given folder, or the packaged speech."""
    if speech is None or not speech.is_dir():
        return speech or default_speech_path()
    if not (files := find_audio(speech)):
        raise InputError(f"{speech}: no WAV or FLAC files in it. Give speech, or leave it out.")
    return files[0]


def demo_examples(rig: Rig, speech: Path) -> dict[str, Example]:
    """By prefix: a near talker who says up to ten seconds of the file, and a conversation."""
    speech_s = min(open_recording(speech).duration_s, _LONGEST_S)
    dry = read_speech(speech, max(round(speech_s * RATE_HZ), 1), RATE_HZ, 0.0)
    if not dry.any():
        raise InputError(f"{speech}: the start of its first channel is silent. Give speech.")
    simulator = Simulator(rig.array, rig.hrtf, near_field=rig.near_field)
    alone = Scene(_ROOM, (_TALKER,), max(speech_s + 0.4, _SHORTEST_S))
    together = Scene(_ROOM, (_PARTNER,), 2 * (_TURN_S + _PAUSE_S), wearer=_WEARER)
    # Both say the same words, so that the ear can compare the two voices.
    turn = np.resize(np.trim_zeros(dry, "f"), round(_TURN_S * RATE_HZ))
    reply = np.pad(turn, (round((_TURN_S + _PAUSE_S) * RATE_HZ), 0))
    return {
        "": Example(alone, simulator.simulate(alone, [dry]), (speech.name,)),
        CONVERSATION: Example(together, simulator.simulate(together, [turn, reply]), ()),
    }


def show(prefix: str, example: Example, bench: Bench) -> DemoScene:
    """Render and score a scene by every method."""
    renderings = {label: system(example) for label, system in bench.systems.items()}
    outputs = {label: rendering.binaural for label, rendering in renderings.items()}
    scores = start_scoring(bench.rig, example.signals, outputs, {})()
    return DemoScene(prefix, example, renderings, scores)


def score_table(scene: DemoScene) -> ReportTable:
    """Each method's errors, with the best marked."""
    columns = []
    for measure, term in _MEASURES.items():
        values = [scores.measures[measure] for scores in scene.scores.values()]
        columns.append(marked([number(x, 1) for x in values], list(map(term.rank, values))))
    header = ["Method", *(term.title for term in _MEASURES.values())]
    return ReportTable(header, list(zip(scene.scores, *columns, strict=True)))


def _listening(scene: DemoScene) -> Html:
    sources = {name: f"{scene.prefix}{name}.wav" for name in (REFERENCE, *scene.renderings)}
    return joined([player("Listen", sources, {}), score_table(scene).html()])


def _directions(scene: DemoScene, systems: Mapping[str, Any]) -> Html:
    views, sources = {}, {}
    for label, rendering in scene.renderings.items():
        heard = rendering.segments[main_segment(rendering.segments)].sources
        if (fixed := systems[label].renderer.engine.view) is not None:
            views[label] = fixed
        elif heard and APERTURES[0] in heard[0]:
            views[label] = FieldOfView(**heard[0])
        elif heard:
            sources[label] = heard
    return image(view_figure(_TALKER, views, sources), "Fields of view and sources")


def demo_page(
    scenes: Sequence[DemoScene], entries: Sequence[Entry], bench: Bench, notes: Sequence[str]
) -> str:
    """The page, which plays the files beside it."""
    alone, together = scenes
    curves = {label: scores.nmse_by_bin_db["waveform"] for label, scores in alone.scores.items()}
    meanings = {REFERENCE: "What two ears would hear at the array's place."}
    meanings |= {entry.label: entry.description for entry in entries}
    parts = [
        tag(
            "p",
            "Use headphones. A button switches the method and keeps the place. The tables give "
            "errors against the reference: lower is better, and treble is best at zero.",
        ),
        *(tag("p", note, 'class="note"') for note in notes),
        section(
            "A talker nearby",
            f"A simulated talker ({alone.example.speech[0]}) stands {_TALKER.distance_m:g} m away, "
            f"{_TALKER.azimuth_deg:g}° to the left, in a room with a T60 of {_ROOM.t60_s:g} s. "
            "The methods differ most for so near a talker; fovbsm eval scores a whole data set.",
            _listening(alone),
        ),
        section(
            "A conversation with the wearer",
            f"A talker speaks from {_PARTNER.distance_m:g} m away, {-_PARTNER.azimuth_deg:g}° to "
            "the right. Then whoever wears the array says the same. That mouth is far nearer to "
            "the microphones than to the ears, and no method has been told of it.",
            _listening(together),
        ),
        section(
            "Where the methods listen",
            "For the talker nearby. All but a fixed field of view come from the recording alone.",
            _directions(alone, bench.systems),
            image(nmse_figure(bench.rig.frequencies_hz, curves), "NMSE over frequency"),
        ),
        section(
            "Methods and terms",
            f"All methods start from {RECORDING}.wav and {CONVERSATION}{RECORDING}.wav, which "
            "hold the array's channels. The files of a scene have the same gain.",
            definitions(meanings),
            definitions({term.title: term.meaning for term in _MEASURES.values()}),
        ),
    ]
    return page("Binaural rendering from a wearable array", parts)
