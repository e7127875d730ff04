"""The test as one HTML file that names no method, and the key to its codes."""

import base64
import html
import io
import json
import secrets
from collections.abc import Sequence
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
import soundfile

from fovbsm_jax.errors import InputError
from fovbsm_jax.listening.codes import encode
from fovbsm_jax.listening.stimuli import MOST_SIGNALS, REFERENCE, TRAINING, Trial

KEY_VERSION = 1
_MOST_SAMPLES = 100_000_000


def asset(name: str) -> str:
    """The text of a file in this package."""
    return files("fovbsm_jax.listening").joinpath(name).read_text(encoding="utf-8")


def build_page(trials: Sequence[Trial], title: str) -> tuple[str, dict[str, Any]]:
    """The page and its key. Training uses the trial named `TRAINING`, or else a rated one."""
    _check_size(trials)
    test_id, sounds, screens, scenes = secrets.token_hex(4), [], [], []
    for number, trial in enumerate(trials):
        methods = dict(sorted(zip(encode(list(trial.signals)), trial.signals, strict=True)))
        for name, method in {f"reference-{number}": REFERENCE, **methods}.items():
            data = _wav_base64(trial.signals[method], trial.rate_hz)
            sounds.append(f'<script type="text/plain" id="{name}">{data}</script>')
        screens.append(
            {"scene": trial.scene, "rated": trial.scene != TRAINING, "codes": list(methods)}
        )
        scenes.append(screens[-1] | {"codes": methods, "origin": trial.origin})
    page = Template(asset("page.html")).substitute(
        title=html.escape(title),
        style=asset("page.css"),
        sounds="\n".join(sounds),
        test=json.dumps({"id": test_id, "screens": screens}).replace("<", "\\u003c"),
        script="\n".join(map(asset, ("player.js", "session.js", "page.js"))),
    )
    header = {"format": "fovbsm listening key", "version": KEY_VERSION, "test_id": test_id}
    return page, header | {"scenes": scenes}


def _check_size(trials: Sequence[Trial]) -> None:
    for trial in trials:
        if len(trial.signals) > MOST_SIGNALS:
            raise InputError(
                f"scene {trial.scene}: {len(trial.signals)} signals to rate, but a screen holds "
                f"{MOST_SIGNALS}. Split the methods over two tests."
            )
    samples = sum((len(trial.signals) + 1) * trial.signals[REFERENCE].size for trial in trials)
    if samples > _MOST_SAMPLES:
        raise InputError(
            f"the page would take {4 * samples / 1e6:.0f} MB, too much for a browser. "
            "Shorten the stimuli, or split the scenes over two tests."
        )


def _wav_base64(signal: np.ndarray, rate_hz: int) -> str:
    """24-bit WAV. Fresh dither keeps the hidden reference's text unlike the labelled one's."""
    dither = np.random.default_rng().triangular(-1, 0, 1, signal.shape) / 2**23
    buffer = io.BytesIO()
    soundfile.write(buffer, (signal + dither).T, rate_hz, "PCM_24", format="WAV")
    return base64.b64encode(buffer.getvalue()).decode()
