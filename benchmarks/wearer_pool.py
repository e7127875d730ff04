"""On which devices is the wearer recognised: python benchmarks/wearer_pool.py DATASET

DATASET is made by the recipe `wearer_devices`. Each of its devices is enrolled on two scenes of the
wearer alone, and tried on scenes with other talkers, with that enrolment and with no set-up.
"""

import argparse
import collections
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from markdown_tables import table

import fovbsm_jax as fb
from fovbsm_jax.methods.voice.method import recognise
from fovbsm_jax.methods.voice.recognition import Activity
from fovbsm_jax.methods.voice.tables import prepare_tables

HOP_S = 0.016
ENROLLED_SCENES, TRIED_SCENES = 2, 8
MARGIN_HOPS = 20
"""A report this near to the wearer's turn is no false alarm."""


class Trial(NamedTuple):
    """The shares of one device's scenes in which the wearer was found, and wrongly so."""

    found: float
    false_alarms: float


@jax.jit
def _speaks(places: jax.Array, microphones: np.ndarray) -> jax.Array:
    return recognise(places, Activity.start(places.dtype), fb.stft(microphones))[1]


def trial(rig: fb.Rig, voice: fb.Voice | None, examples: list[fb.Example]) -> Trial:
    """Recognition alone, which is the same whatever method renders the other talkers."""
    places, rows = prepare_tables(rig, voice).places, []
    for example in examples:
        reported = np.asarray(_speaks(places, example.signals.microphones))
        speaking = np.asarray(example.scene.wearer.speaks_at(HOP_S * np.arange(len(reported))))
        near = np.convolve(speaking, np.ones(2 * MARGIN_HOPS + 1), "same") > 0
        rows.append([reported[speaking].any(), reported[~near].any()])
    return Trial(*np.mean(rows, 0))


def devices(folder: Path) -> Iterator[tuple[str, Trial, Trial | None]]:
    """Each device's kind, its trial with no set-up, and that with any enrolment that is taken."""
    for split in ("train", "validation", "test"):
        data = fb.Dataset(folder, split)
        for number, (array, hrtf) in enumerate(data.devices):
            own = [data[k] for k in range(number, len(data), len(data.devices))]
            alone = [x.signals.microphones for x in own if not x.scene.talkers][:ENROLLED_SCENES]
            if len(alone) < ENROLLED_SCENES:
                continue
            tried = list(itertools.islice((x for x in own if x.scene.talkers), TRIED_SCENES))
            rig = fb.prepare_rig(array, hrtf)
            try:
                enrolled = trial(rig, fb.enrol_voice(np.concatenate(alone, 1), data.rate_hz), tried)
            except fb.InputError:
                enrolled = None
            form = data.header["devices"][split][number]["form"]
            yield form if array.count > 2 else "any pair", trial(rig, None, tried), enrolled


def _cell(trials: list[Trial]) -> str:
    found, false_alarms = np.reshape(trials, (-1, 2)).T
    return f"{np.sum(found >= 0.5)} ({false_alarms.mean():.0%})" if trials else "0"


def main() -> None:
    """Print how many devices find the wearer in most scenes, and the share of false alarms."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", type=Path)
    kinds = collections.defaultdict(list)
    try:
        for kind, *trials in devices(parser.parse_args().dataset):
            kinds[kind].append(trials)
    except fb.InputError as error:
        parser.exit(2, f"{error}\n")
    rows = []
    for kind, pairs in sorted(kinds.items()):
        plain, enrolled = [x for x, _ in pairs], [x for _, x in pairs if x is not None]
        name = kind.replace("_", " ").capitalize()
        rows.append([name, str(len(pairs)), _cell(plain), str(len(enrolled)), _cell(enrolled)])
    print(table(["Kind", "Devices", "No set-up", "Enrolment is accepted", "Enrolled"], rows))


if __name__ == "__main__":
    main()
