"""Run `fovbsm live` on a JACK server with the dummy driver, and report drops and memory.

    python benchmarks/live.py [--seconds 600] [--block 512] [other options of fovbsm live]

Two simulated talkers play as `--file`, a tracker turns the head 100 times a second over OSC, and
everything is recorded. It needs Linux and jackd.
"""

import argparse
import math
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
from pythonosc.udp_client import SimpleUDPClient

import fovbsm_jax as fb
from fovbsm_jax.io.audio import default_speech_path, write_audio
from fovbsm_jax.simulation.sources import read_speech

RATE_HZ, PACKETS_PER_S = 48000, 100


def write_scene(path: Path) -> None:
    speech = read_speech(default_speech_path(), 48000, 16000, 0)
    room = fb.Room((5.0, 4.0, 3.0), 0.3, (1.66, 2.0, 1.8))
    scene = fb.Scene(room, (fb.Talker(40, 0, 1.0), fb.Talker(-50, 0, 1.2)), 3.0)
    simulator = fb.Simulator(fb.load_array("aria5"), fb.load_hrtf())
    microphones = simulator.simulate(scene, [speech, np.roll(speech, 20000)]).microphones
    write_audio(path, 0.3 * microphones / np.abs(microphones).max(), 16000)


def usage(pid: int) -> tuple[float, float]:
    """A process's resident megabytes and CPU seconds."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    cpu_s = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    return int(fields[21]) * os.sysconf("SC_PAGE_SIZE") / 1e6, cpu_s


def turn_head(live: subprocess.Popen, port: int) -> np.ndarray:
    """Swing the head by ±60° until the process ends. Gives its `usage` for each second."""
    start, rows = time.monotonic(), []
    with SimpleUDPClient("127.0.0.1", port) as tracker:
        while live.poll() is None:
            time_s = time.monotonic() - start
            tracker.send_message("/ypr", [60 * math.sin(time_s), 10 * math.sin(time_s / 3), 0.0])
            if time_s > len(rows):
                rows.append(usage(live.pid))
            time.sleep(1 / PACKETS_PER_S)
    return np.array(rows[:-2])  # The last ones may be of its exit.


def measure(folder: Path, options: list[str]) -> None:
    write_scene(folder / "scene.wav")
    words = [sys.executable, "-m", "fovbsm_jax", "live", "--output", "system", "--tracker", "osc"]
    words += ["--port", "0", "--file", f"{folder}/scene.wav", "--record", f"{folder}/take"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*words, *options], text=True, **pipes) as live:
        for line in live.stderr:
            if listening := re.search(r"waiting on .*:(\d+)", line):
                break
            print(line, end="", file=sys.stderr)
        else:
            sys.exit("fovbsm live did not start")
        threading.Thread(target=sys.stderr.writelines, args=[live.stderr], daemon=True).start()
        megabytes, cpu_s = turn_head(live, int(listening[1])).T
        print(live.stdout.read().partition("To hear")[0], end="")
    settled = megabytes[len(megabytes) // 10]
    print(f"CPU: {np.ptp(cpu_s) / (len(cpu_s) - 1):.0%} of one core")
    print(
        f"Memory: {settled:.0f} MB after a tenth of the run, {megabytes[-1]:.0f} MB at its end, "
        f"{megabytes.max():.0f} MB at most"
    )
    sys.exit(live.returncode)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--seconds", default="600")
    parser.add_argument("--block", default="512")
    arguments, options = parser.parse_known_args()
    name = f"fovbsm-{os.getpid()}"
    os.environ.update(
        JACK_DEFAULT_SERVER=name, JACK_NO_START_SERVER="1", JACK_NO_AUDIO_RESERVATION="1"
    )
    words = f"jackd --no-realtime -n {name} -d dummy -r {RATE_HZ} -P 36 -p".split()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*words, arguments.block], **quiet) as server:
        try:
            subprocess.run(["jack_wait", "-w", "-t", "60"], check=True, **quiet)
            with tempfile.TemporaryDirectory() as folder:
                measure(Path(folder), ["--seconds", arguments.seconds, *options])
        finally:
            server.terminate()


if __name__ == "__main__":
    main()
