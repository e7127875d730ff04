"""The `fovbsm` command: picks a subcommand and turns mistakes into messages and exit codes.

Each subcommand is a module with an `Options` dataclass (or a union of them) and `run(options)`.
It imports JAX inside `run`, so that `--help` stays quick.
"""

import atexit
import ctypes
import gc
import importlib
import io
import platform
import sys
import warnings
from collections.abc import Callable, Sequence

from fovbsm_jax import __version__
from fovbsm_jax.cli.addresses import refuse_addresses
from fovbsm_jax.errors import InputError, InputWarning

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
