"""The test as one HTML file that names no method, and the key to its codes."""

import base64
import hashlib
import html
import io
import json
import re
import secrets
import zlib
from collections.abc import Sequence
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
import soundfile

from fovbsm_jax.errors import InputError
from fovbsm_jax.listening.stimuli import MOST_SIGNALS, REFERENCE, TRAINING, Trial

# Codes that hide a method's name from the eye, and that `analyze` reads without a key.
#
# This is blinding, not encryption: whoever runs `decode` gets the name.

_CODE = re.compile(r"blind(\d+)-(\S*)", re.IGNORECASE)
_SALT_BYTES = _CHECK_BYTES = 4


def encode(names: Sequence[str]) -> list[str]:
    """A new code for each name. All have one length, so that the length tells nothing."""
    texts = [name.encode(errors="replace") for name in names]
    codes = []
    for text in texts:
        padded, salt = text.ljust(max(map(len, texts)), b"\0"), secrets.token_bytes(_SALT_BYTES)
        codes.append("blind1-" + (salt + _mask(padded + _check(padded), salt)).hex())
    return codes


def decode(cell: str) -> str:
    """The name behind a code; other text is a name already. A bad code is a `ValueError`."""
    if not (match := _CODE.fullmatch(cell)):
        return cell
    if match[1] != "1":
        raise ValueError(f"the method's code has version {match[1]}. Upgrade fovbsm-jax.")
    data = bytes.fromhex(match[2]) if re.fullmatch(r"(?i)([0-9a-f]{2})+", match[2]) else b""
    plain = _mask(data[_SALT_BYTES:], data[:_SALT_BYTES])
    if plain[-_CHECK_BYTES:] != _check(plain[:-_CHECK_BYTES]):
        raise ValueError("the method's code is damaged. Download the ratings again.")
    return plain[:-_CHECK_BYTES].rstrip(b"\0").decode(errors="replace")


def _check(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECK_BYTES)


def _mask(data: bytes, salt: bytes) -> bytes:
    stream = hashlib.shake_128(salt).digest(len(data))
    return bytes(a ^ b for a, b in zip(data, stream, strict=True))


# The page and its key.


KEY_VERSION = 1
_MOST_SAMPLES = 100_000_000


def _asset(name: str) -> str:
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
    page = Template(_asset("page.html")).substitute(
        title=html.escape(title),
        style=_asset("page.css"),
        sounds="\n".join(sounds),
        test=json.dumps({"id": test_id, "screens": screens}).replace("<", "\\u003c"),
        script="\n".join(map(_asset, ("player.js", "session.js", "page.js"))),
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
