"""Room responses: our five microphones and two ears against pyroomacoustics' five microphones."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyroomacoustics
from timing import require, side_by_side

import fovbsm_jax as fb
from fovbsm_jax.simulation.rooms import PAPER_ROOMS, calibrated_absorption, image_sources

SOURCE_M = fb.Talker(20, 9, 1.0).position_m()


def _theirs(room: fb.Room, positions_m: np.ndarray, absorption: float, order: int) -> list:
    material = pyroomacoustics.Material(absorption)
    box = pyroomacoustics.ShoeBox(room.size_m, fs=16000, materials=material, max_order=order)
    box.add_source(SOURCE_M + room.head_m)
    box.add_microphone_array((positions_m + room.head_m).T)
    box.compute_rir()
    return [responses[0] for responses in box.rir]


def _ours(room: fb.Room, simulator: fb.Simulator, absorption: float, order: int) -> np.ndarray:
    return simulator.responses(image_sources(room, SOURCE_M, max_order=order), absorption)


def _counted(call: Callable[[], Any], cpu_s: list[float]) -> Any:
    """Make the call, and note the processor time of all its threads."""
    start = time.process_time()
    result = call()
    cpu_s.append(time.process_time() - start)
    return result


def ratios(rounds: int) -> dict:
    """The times behind `simulation_speedup`. Both sides find and sum the same image sources."""
    array, hrtf, start = fb.load_array("aria5"), fb.load_hrtf(), time.perf_counter()
    simulator = fb.Simulator(array, hrtf)
    setup_s, rows = time.perf_counter() - start, []
    for room in PAPER_ROOMS:
        walls = (
            calibrated_absorption(room),
            pyroomacoustics.inverse_sabine(room.t60_s, room.size_m)[1],
        )
        calls = {
            "theirs": functools.partial(_theirs, room, array.positions_m, *walls),
            "ours": functools.partial(_ours, room, simulator, *walls),
        }
        cpu_s: dict[str, list[float]] = {name: [] for name in calls}
        counted = {name: functools.partial(_counted, calls[name], cpu_s[name]) for name in calls}
        theirs, ours = side_by_side(counted, rounds).values()
        length = min(map(len, theirs.result))
        wanted = np.stack([response[:length] for response in theirs.result])
        error_db = 10 * np.log10(
            np.sum((ours.result[:5, :length] - wanted) ** 2) / np.sum(wanted**2)
        )
        require(error_db < -40, f"microphone responses are {error_db} dB off pyroomacoustics'")
        require(
            0.1 < np.std(ours.result[5:]) / np.std(wanted) < 10, "the ears' level is implausible"
        )
        rows.append(
            {
                "pyroomacoustics_ms": 1e3 * theirs.seconds,
                "ms": 1e3 * ours.seconds,
                "pyroomacoustics_cpu_ms": 1e3 * float(np.median(cpu_s["theirs"][1:])),
                "cpu_ms": 1e3 * float(np.median(cpu_s["ours"][1:])),
                "error_db": float(error_db),
            }
        )
    totals = {key: sum(row[key] for row in rows) for key in rows[0]}
    del totals["error_db"]
    return {"simulation": {"setup_s": setup_s, "rooms": rows, **totals}}
