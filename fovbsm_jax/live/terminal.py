"""The display and the keys of a live session. Without a terminal, a line now and then."""

import math
import os
import select
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
from rich.console import Console
from rich.live import Live
from rich.text import Text

from fovbsm_jax.live.card import Card
from fovbsm_jax.live.session import Session
from fovbsm_jax.live.trackers import HeadTracker

_REFRESH_S, _LOG_EVERY_S = 0.125, 10.0
_BARS, _FLOOR_DB = "▁▂▃▄▅▆▇█", -80.0


@contextmanager
def _keyboard() -> Iterator[Callable[[], str]]:
    """Yield a function that gives the keys pressed since its last call, and never waits."""
    if not (sys.stdin and sys.stdin.isatty()):
        yield lambda: ""
    elif sys.platform == "win32":
        import msvcrt

        yield lambda: msvcrt.getwch() if msvcrt.kbhit() else ""
    else:
        import termios
        import tty

        keys = sys.stdin.fileno()

        def pressed() -> str:
            waiting, _, _ = select.select([keys], [], [], 0)
            # An arrow or a function key sends an escape and then letters, which are no commands.
            return os.read(keys, 64).decode("latin-1").partition("\x1b")[0] if waiting else ""

        before = termios.tcgetattr(keys)
        tty.setcbreak(keys)
        try:
            yield pressed
        finally:
            with suppress(termios.error):  # The terminal may have been closed.
                termios.tcsetattr(keys, termios.TCSAFLUSH, before)


def _meter(peaks: np.ndarray) -> str:
    """A bar for each channel, and the highest peak."""
    levels_db = 20 * np.log10(np.maximum(peaks, 1e-10))
    heights = np.interp(levels_db, (_FLOOR_DB, 0), (0, len(_BARS) - 1)).round().astype(int)
    level = f"{levels_db.max():4.0f} dBFS" if peaks.max() > 1e-10 else "   silent"
    return f"{level}  {''.join(_BARS[height] for height in heights)}"


def _direction(azimuth_deg: float, elevation_deg: float, **_: object) -> str:
    side, height = "left" if azimuth_deg > 0 else "right", "down" if elevation_deg < 0 else "up"
    return f"{abs(azimuth_deg):.0f}° {side} {abs(elevation_deg):.0f}° {height}"


def status(session: Session, card: Card, tracker: HeadTracker | None) -> dict[str, str]:
    """The rows of the display, by their labels."""
    comparison, (talkers, _) = session.comparison, session.renderer.heard()
    choices = (
        f"[{k + 1} {name}]" if k == comparison.chosen else f" {k + 1} {name} "
        for k, name in enumerate(comparison.names)
    )
    inputs, outputs = np.split(session.peaks, [session.microphones])
    reduction_db = session.limiter.reduction_db
    heard = [*(_direction(**talker) for talker in talkers), *session.renderer.happening()]
    latency_s = (session.renderer.latency_samples + card.delay_samples) / card.rate_hz
    rows = {
        "playing": " ".join(choices),
        "in": _meter(inputs) + "  clipping" * bool(inputs.max() > 0.99),
        "out": _meter(outputs) + f"  limited by {reduction_db:.0f} dB" * (reduction_db > 0.5),
        "talkers": ", ".join(heard) or "none",
        "head": "yaw {:+4d}°  pitch {:+3d}°  roll {:+3d}°".format(*map(round, session.head_deg)),
    }
    if tracker:
        rows["tracker"] = f"{tracker.state()}; {tracker.malformed} malformed packets"
    return rows | {
        "card": f"{card.rate_hz} Hz, blocks of {card.block_samples}, "
        f"{1000 * (latency_s + card.driver_latency_s):.0f} ms from input to output",
        "load": f"{session.load:.0%}, {card.dropped} dropped blocks in {session.time_s:.0f} s",
    }


class Terminal:
    """Within its context, `update` acts on keys and renews the display. Another thread draws."""

    def __init__(self, session: Session, card: Card, tracker: HeadTracker | None) -> None:
        self._session, self._card, self._tracker = session, card, tracker
        self._on_screen, self._text, self._stack = sys.stderr.isatty(), "", ExitStack()
        self._updated_at, self._logged_at, self._tracker_state = -math.inf, time.monotonic(), ""
        self._pressed: Callable[[], str] = lambda: ""
        self.quit = False

    def __enter__(self) -> "Terminal":
        self._pressed = self._stack.enter_context(_keyboard())
        if self._on_screen:
            screen = Live(
                console=Console(stderr=True),
                refresh_per_second=1 / _REFRESH_S,
                get_renderable=lambda: Text(self._text, no_wrap=True, overflow="ellipsis"),
            )
            self._stack.enter_context(screen)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def press(self, key: str) -> None:
        """Act on one key."""
        comparison = self._session.comparison
        if key == " ":
            comparison.chosen = (comparison.chosen + 1) % len(comparison.names)
        elif key in "123"[: len(comparison.names)]:
            comparison.chosen = int(key) - 1
        elif key == "c" and self._tracker:
            self._tracker.recentre()
        elif key == "q":
            self.quit = True

    def update(self) -> None:
        """Call it between blocks, as often as is convenient."""
        if (now := time.monotonic()) - self._updated_at < _REFRESH_S:
            return
        self._updated_at = now
        for key in self._pressed().lower():
            self.press(key)
        if self._on_screen:
            keys = "space or a number switches, " * (len(self._session.comparison.names) > 1)
            keys += "c recentres, " * bool(self._tracker) + "q quits"
            rows = status(self._session, self._card, self._tracker) | {"keys": keys}
            self._text = "\n".join(f"{label:9}{row}" for label, row in rows.items())
            return
        if self._tracker and (state := self._tracker.state()) != self._tracker_state:
            self._tracker_state = state
            print(f"tracker: {state}", file=sys.stderr, flush=True)
        if now - self._logged_at > _LOG_EVERY_S:
            self._logged_at, rows = now, status(self._session, self._card, self._tracker)
            line = " | ".join(f"{label}: {rows[label]}" for label in ("talkers", "head", "load"))
            print(line, file=sys.stderr, flush=True)
