"""Measure this machine. `docs/benchmarks.md` explains each figure."""

import argparse
import importlib.metadata
import io
import json
import os
import platform
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import table

CHECKOUT = Path(__file__).resolve().parents[1]


class Step(NamedTuple):
    """A function of a script in this folder, which gets a process of its own.

    It is `portable` if it uses released names alone. Otherwise an earlier version is timed by its
    own copy of the script, if the step is `compared` at all.
    """

    script: str
    call: str
    portable: bool = True
    compared: bool = True


PARTS = ("design", "rooms", "training", "streaming", "commands")


def _steps(options: argparse.Namespace, recording: str) -> list[Step]:
    quick, rounds = options.quick, 3 if options.quick else 5
    steps = [
        Step("design", f"times({rounds})"),
        Step("rooms", f"ratios({rounds})", portable=False),
        Step("training", "details()", portable=False),
        Step("streaming", f"both_heads({recording!r}, 48000, {quick})"),
        Step("commands", f"renders({recording!r}, {quick})"),
    ]
    if not quick:
        steps += [
            Step("design", "details()", compared=False),
            Step("streaming", f"both_heads({recording!r}, 16000, False)", compared=False),
            Step("commands", "others()", compared=False),
        ]
    parts = options.only or (("design", "rooms") if quick and not options.against else PARTS)
    steps = [step for step in steps if step.script in parts]
    if {"streaming", "commands"} & set(parts):
        steps.insert(0, Step("scenes", f"save_recording({recording!r})", compared=False))
    return steps


def _measure(step: Step, checkout: Path, scratch: Path) -> dict:
    """The step's figures for the package in `checkout`."""
    print(f"{step.script} {step.call} in {checkout}", file=sys.stderr, flush=True)
    # Each version has its own cache, and compiles what it times.
    cache = scratch / ("cache" if checkout == CHECKOUT else "earlier-cache")
    environment = os.environ | {"PYTHONPATH": str(checkout), "FOVBSM_CACHE": str(cache)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # It can add seconds to every command's start.
    code = f"import json, {step.script}; print(json.dumps({step.script}.{step.call}))"
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=(CHECKOUT if step.portable else checkout) / "benchmarks",
        env=environment,
        stdout=subprocess.PIPE,
    )
    if done.returncode:
        raise ChildProcessError(f"{step.script}.py failed for {checkout}, as it says above.")
    return json.loads(done.stdout.splitlines()[-1])


def _merge(results: dict, figures: dict) -> None:
    for name, value in figures.items():
        results[name] = results.get(name, {}) | value if isinstance(value, dict) else value


def _earlier_checkout(against: str, scratch: Path) -> Path:
    """The folder itself, or the git revision unpacked in `scratch`."""
    if (Path(against) / "fovbsm_jax").is_dir():
        return Path(against).resolve()
    command = ["git", "archive", "--end-of-options", against]
    archive = subprocess.run(command, cwd=CHECKOUT, capture_output=True)
    if archive.returncode:
        raise ValueError(f"--against: {against} is neither a checkout nor a git revision")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(scratch / "earlier", filter="data")
    return scratch / "earlier"


def _run(steps: list[Step], other: Path | None, failures: list[str]) -> dict:
    """Each step once, from empty caches. The figures of `other` are under "earlier"."""
    results: dict = {}
    with tempfile.TemporaryDirectory() as caches:
        for step in steps:
            try:
                if other and step.compared:
                    _merge(results.setdefault("earlier", {}), _measure(step, other, Path(caches)))
                _merge(results, _measure(step, CHECKOUT, Path(caches)))
            except ChildProcessError as error:  # The other steps' figures are still worth having.
                failures.append(str(error))
    return results


def _medians(runs: list[Any]) -> Any:
    """The runs' own structure, with each figure's median over the runs that have it."""
    if isinstance(runs[0], dict):
        names = dict.fromkeys(name for run in runs for name in run)
        return {name: _medians([run[name] for run in runs if name in run]) for name in names}
    if isinstance(runs[0], list):
        return [_medians(list(items)) for items in zip(*runs, strict=True)]
    return statistics.median(runs) if isinstance(runs[0], int | float) else runs[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="the main rows; by itself, design and rooms alone")
    add("--json", action="store_true", help="print one JSON object, not a table")
    add("--only", nargs="+", choices=PARTS, help="only these parts")
    add("--against", metavar="REVISION|FOLDER", help="time an earlier version too, step by step")
    add("--runs", type=int, default=1, help="run everything so many times, and give the medians")
    add("--write", action="store_true", help="put what was measured in docs/benchmarks.md")
    options = parser.parse_args()
    if options.runs < 1:
        parser.error(f"--runs must be at least 1, not {options.runs}")

    failures: list[str] = []
    with tempfile.TemporaryDirectory() as scratch:
        try:
            other = _earlier_checkout(options.against, Path(scratch)) if options.against else None
        except (ValueError, OSError) as error:
            parser.error(str(error))
        steps = _steps(options, str(Path(scratch, "recording.npy")))
        runs = [_run(steps, other, failures) for _ in range(options.runs)]

    results = {
        "jax": importlib.metadata.version("jax"),
        "python": platform.python_version(),
        "machine": platform.machine(),
        "cores": os.cpu_count(),
        **_medians(runs),
        **({"runs": runs} if len(runs) > 1 else {}),
    }
    for version in (results, results.get("earlier", {})):
        table.add_ratios(version)
    print(json.dumps(results) if options.json else table.markdown(results))
    if failures:
        raise SystemExit("\n".join(failures))
    if options.write:
        table.update(CHECKOUT / "docs" / "benchmarks.md", results)


if __name__ == "__main__":
    main()
