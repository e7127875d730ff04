"""The scenes that a report plays: the worst, a typical one and the best."""

import base64
import io
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import soundfile

from fovbsm_jax.evaluation.pages import number
from fovbsm_jax.evaluation.results import Evaluation
from fovbsm_jax.evaluation.trial import REFERENCE, Material
from fovbsm_jax.methods.registry import BASELINE, DEFAULT

_LEVEL, _CEILING = 10 ** (-26 / 20), 10 ** (-3 / 20)


class Excerpt(NamedTuple):
    """The arguments of `player`."""

    title: str
    sources: dict[str, str]
    captions: dict[str, str]


def levelled(signals: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """All signals with one gain: the reference at -26 dBFS RMS, or lower to peak at -3 dBFS."""
    peak = max(float(np.abs(signal).max()) for signal in signals.values())
    gain = min(_LEVEL / (float(signals[REFERENCE].std()) or 1), _CEILING / (peak or 1))
    return {name: gain * signal for name, signal in signals.items()}


def _as_address(signal: np.ndarray, rate_hz: int) -> str:
    """The audio as text in the page. FLAC is lossless, so the coding colours no method."""
    encoded = io.BytesIO()
    soundfile.write(encoded, signal.T, rate_hz, "PCM_16", format="FLAC")
    return f"data:audio/flac;base64,{base64.b64encode(encoded.getvalue()).decode()}"


def featured(methods: Mapping[str, Any]) -> str:
    """Whose worst scene matters most: the user's own method, or else ours, or else the last."""
    own = [label for label, method in methods.items() if method["yours"]]
    blind = [label for label, method in methods.items() if not method["told"]]
    return own[0] if own else DEFAULT if DEFAULT in methods else blind[-1]


def _title(row: Mapping[str, Any], place: str) -> str:
    title = f"{place}: {row.get('recording') or 'scene ' + str(row['scene'])}"
    if "distance_m" in row:
        title += f", a talker at {row['distance_m']:.2f} m with a DRR of {row['drr_db']:z.0f} dB"
    return title


def choose_excerpts(results: Evaluation, material: Material, count: int) -> list[Excerpt]:
    """Up to `count` scenes, spread from the featured method's worst against BSM to its best."""
    label = featured(results["methods"])
    rows = [row for row in results.rows if row["method"] == label]
    rows.sort(key=lambda row: (row["gain_waveform_db"], -row["nmse_waveform_db"]))
    against = f" against {BASELINE}" * (label != BASELINE)
    places = {len(rows) - 1: f"The best for {label}", 0: f"The worst for {label}{against}"}
    excerpts = []
    for rank in np.linspace(0, len(rows) - 1, min(count, len(rows))).round().astype(int).tolist():
        scene = rows[rank]["scene"]
        captions = {
            row["method"]: f"{number(row['nmse_waveform_db'], 1)} dB"
            for row in results.rows
            if row["scene"] == scene
        }
        rate_hz, signals = material.clip(scene, list(captions))
        sources = {name: _as_address(x, rate_hz) for name, x in levelled(signals).items()}
        captions[REFERENCE] = "the ears"
        excerpts.append(
            Excerpt(_title(rows[rank], places.get(rank, "In between")), sources, captions)
        )
    return excerpts
