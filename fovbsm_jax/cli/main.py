"""The `fovbsm` command: picks a subcommand and turns mistakes into messages and exit codes.

Each subcommand is a module with an `Options` dataclass (or a union of them) and `run(options)`.
It imports JAX inside `run`, so that `--help` stays quick.
"""

import atexit
import ctypes
import dataclasses
import gc
import importlib
import io
import os
import platform
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from fovbsm_jax import __version__
from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.paths import as_location, local_path, split_address

# Refusing addresses such as gs://bucket/file before a command starts.
#
# Readers and writers refuse them too, but a command may have worked for long, or written one of its
# outputs, before it comes to the one that is an address.

# Options that are no files. Every other option is checked, so that a new one cannot be forgotten.
_TEXTS = {"url", "title", "reference", "compare", "exclude", "listener_column"}
_RUNS_AND_DATA_SETS = {"data", "init", "model"}
_WRITE_TO_BUCKETS = {"train", "simulate"}


def refuse_addresses(command: str, options: Any) -> None:
    """Raise if an option is an address, unless that is a bucket for a run or a data set."""
    for name, value in _paths(options):
        if not split_address(value):
            continue
        if name in _RUNS_AND_DATA_SETS or (name == "out" and command in _WRITE_TO_BUCKETS):
            as_location(value)
        else:
            local_path(value)


def _paths(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    """Each text or path in the options, with its field's name. NAME=DIR gives DIR too."""
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            if field.name not in _TEXTS:
                yield from _paths(getattr(value, field.name), field.name)
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _paths(item, name)
    elif isinstance(value, str | os.PathLike):
        yield name, os.fspath(value)
        if isinstance(value, str):
            yield name, value.partition("=")[2]


# Running a subcommand.


COMMANDS = {
    "demo": "simulate a scene, render it every way and write a page to listen to",
    "render": "turn array recordings into binaural audio",
    "live": "render a sound card or a file to headphones, with a head tracker",
    "enrol": "learn the wearer's own voice, for render --voice",
    "export": "write the filters as SOFA or WAV, for a convolver",
    "download": "fetch LibriSpeech",
    "simulate": "generate a data set of scenes from a recipe",
    "train": "train a network through the solve",
    "eval": "compare the methods on a data set and write a report",
    "sweep": "score a grid of field-of-view settings",
    "listen": "prepare or analyse a MUSHRA listening test",
    "check": "test this machine or accelerator against float64, and time a training step",
}


def _usage() -> str:
    rows = "\n".join(f"  {name:<10}{summary}" for name, summary in COMMANDS.items())
    return f"usage: fovbsm COMMAND [options]\n\n{rows}\n\n`fovbsm COMMAND --help` lists options."


def _warning_printer() -> Callable[..., None]:
    """Prints each warning once, though a command may open the same file several times."""
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"fovbsm: warning: {message}", file=sys.stderr)

    return show


def _tune_process() -> None:
    """Reuse freed memory and collect garbage seldom: page faults and full scans are slow."""
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    if platform.libc_ver()[0] == "glibc":
        mmap_threshold, trim_threshold = -3, -1
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)
        ctypes.CDLL(None).mallopt(trim_threshold, 2**28)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code: 0, or 2 after a user's mistake."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its encoding may lack a name's letters, or ≥.
        sys.stdout.reconfigure(errors="backslashreplace")
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or [""]
    if name in ("-h", "--help"):
        print(_usage())
        return 0
    if name == "--version":
        print(__version__)
        return 0
    if name not in COMMANDS:
        cause = f"there is no command {name!r}" if name else "name a command"
        print(f"fovbsm: {cause}\n\n{_usage()}", file=sys.stderr)
        return 2

    import tyro

    command = importlib.import_module(f"fovbsm_jax.cli.{name}")
    options = tyro.cli(command.Options, args=rest, prog=f"fovbsm {name}")
    _tune_process()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = _warning_printer()
            refuse_addresses(name, options)
            return command.run(options) or 0
    except (InputError, OSError) as error:
        print(f"fovbsm: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("fovbsm: interrupted", file=sys.stderr)
        return 130
