"""Streaming `focus` on one core. `run.py` starts this as a process of its own.

    python benchmarks/streaming.py [RATE_HZ ...]

It uses released names alone, so that it can time the release too.
"""

import json
import os
import sys
import time

if __name__ == "__main__" and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import numpy as np
import soxr
from scenes import conversation
from timing import require

import fovbsm_jax as fb


def measure(recording: np.ndarray, rate_hz: int, turning: bool) -> dict:
    """The time of each block of 16 ms, as an audio callback would see it."""
    renderer, hop = fb.StreamRenderer("focus", rate_hz=rate_hz), 16 * rate_hz // 1000
    samples = soxr.resample(recording.T, 16000, rate_hz).T
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    seconds, processor_s = [], time.process_time()
    for start in range(0, samples.shape[1] - hop, hop):
        head_deg = (40 * np.sin(start / rate_hz) * turning, 0, 0)
        before = time.perf_counter()
        output = renderer.process(samples[:, start : start + hop], head_deg)
        seconds.append(time.perf_counter() - before)
    processor_s = time.process_time() - processor_s
    compiles = sum("compile" in name for name in events)
    require(
        np.isfinite(output).all() and output.any() and renderer.heard()[0], "no talker was rendered"
    )
    return {
        "share_of_real_time": float(np.mean(seconds) / 0.016),
        "processor_share": processor_s / len(seconds) / 0.016,
        "p99_block_ms": float(1e3 * np.percentile(seconds, 99)),
        "compiles_after_warm_up": compiles,
    }


if __name__ == "__main__":
    recording = conversation().microphones
    cases = {
        f"{rate // 1000}khz{'_turning_head' * turning}": (rate, turning)
        for rate in list(map(int, sys.argv[1:])) or (16000, 48000)
        for turning in (False, True)
    }
    print(json.dumps({name: measure(recording, *case) for name, case in cases.items()}))
