"""A progress bar on a terminal, and a line now and then in a log."""

import itertools
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LOG_EVERY_S, _LOG_COMPILING_EVERY_S = 20.0, 3.0
_LITTLE_AUDIO_S = 20.0
"""Unoptimised code takes under a second longer for this, and saves several of compiling."""
_COMPILING = "compiling for this method, array and rate"


@contextmanager
def _display(label: str) -> Iterator[tuple[Callable[[int, int], None], Callable[[], None]]]:
    """Yield `update(done, total)`, and a function to call before each program is compiled."""
    steps = itertools.count(1)
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            name = escape(label)
            task = bar.add_task(name, total=None)
            yield (
                lambda done, total: bar.update(task, completed=done, total=total, description=name),
                lambda: bar.update(task, description=f"{name}: {_COMPILING}, step {next(steps)}"),
            )
        return

    last = time.monotonic()

    def log(done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last > _LOG_EVERY_S:
            last = time.monotonic()
            print(f"{label}: {done} of {total} ({done / total:.0%})", file=sys.stderr, flush=True)

    def log_compiling() -> None:
        nonlocal last
        if (step := next(steps)) == 1 or time.monotonic() - last > _LOG_COMPILING_EVERY_S:
            last = time.monotonic()
            print(f"{label}: {_COMPILING}, step {step}", file=sys.stderr, flush=True)

    yield log, log_compiling


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield `update(done, total)`."""
    with _display(label) as (update, _):
        yield update


@contextmanager
def rendering_bar(label: str, audio_s: float) -> Iterator[Callable[[int, int], None]]:
    """`progress_bar` that also shows compiling, which is done in haste for little audio."""
    from fovbsm_jax.compiling import compiling

    with _display(label) as (update, announce), compiling(audio_s < _LITTLE_AUDIO_S, announce):
        yield update
