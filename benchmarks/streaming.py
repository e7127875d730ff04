"""Streaming the default method on one core. Importing this holds the process to that core.

It uses released names alone, so that it can time an earlier version too.
"""

import os
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import numpy as np
import soxr
from timing import require

import fovbsm_jax as fb

_BLOCK_S = 0.016


def _block_times_s(
    renderer: fb.StreamRenderer, samples: np.ndarray, rate_hz: int, turning: bool, paced: bool
) -> list[float]:
    """How long each call takes. `paced` blocks come as a sound card's do, and others at once."""
    hop, seconds, first_s = round(_BLOCK_S * rate_hz), [], time.perf_counter()
    for start in range(0, samples.shape[1] - hop, hop):
        head_deg = (40 * np.sin(start / rate_hz) * turning, 0, 0)
        if paced:
            time.sleep(max(first_s + start / rate_hz - time.perf_counter(), 0))
        before = time.perf_counter()
        output = renderer.process(samples[:, start : start + hop], head_deg)
        seconds.append(time.perf_counter() - before)
    require(
        np.isfinite(output).all() and output.any() and renderer.heard()[0], "no talker was rendered"
    )
    return seconds


def measure(recording: np.ndarray, rate_hz: int, turning: bool, quick: bool) -> dict:
    """The times of the blocks, one straight after another and unless `quick` in real time too."""
    renderer = fb.StreamRenderer(rate_hz=rate_hz)
    samples = soxr.resample(recording.T, 16000, rate_hz).T
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    processor_s = time.process_time()
    seconds = _block_times_s(renderer, samples, rate_hz, turning, paced=False)
    processor_s = time.process_time() - processor_s
    figures = {
        "share_of_real_time": float(np.mean(seconds) / _BLOCK_S),
        "processor_share": processor_s / len(seconds) / _BLOCK_S,
        "p99_block_ms": float(1e3 * np.percentile(seconds, 99)),
        "compiles_after_warm_up": sum("compile" in name for name in events),
    }
    if not quick:
        renderer.reset()
        paced_s = _block_times_s(renderer, samples, rate_hz, turning, paced=True)
        figures["paced_p99_block_ms"] = float(1e3 * np.percentile(paced_s, 99))
    return figures


def both_heads(path: str, rate_hz: int, quick: bool) -> dict:
    """The figures for the recording at `path`, with a still and with a turning head."""
    cases = {f"{rate_hz // 1000}khz": False, f"{rate_hz // 1000}khz_turning_head": True}
    figures = {name: measure(np.load(path), rate_hz, x, quick) for name, x in cases.items()}
    return {"streaming": figures}
