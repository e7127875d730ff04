"""Finding faulty microphones in a stream, from the past alone."""

import collections

import numpy as np
from jaxtyping import Float

from fovbsm_jax.microphones.bands import (
    TICK_HOPS,
    WINDOW_TICKS,
    Layout,
    analyse_ticks,
    pool_ticks,
)
from fovbsm_jax.microphones.faults import (
    ALL_FAULTY,
    ALL_SILENT,
    DEAD_GAP,
    FLIPPED,
    HOLD_TICKS,
    KEPT,
    KINDS,
    LEFT_OUT,
    LOUD,
    NOTHING_SHARED,
    ROUTING_KINDS,
    USELESS_KINDS,
    MicrophoneFault,
    Wiring,
    find_symptoms,
    silent_microphones,
    typical,
    usable,
)
from fovbsm_jax.microphones.routing import RoutingCheck

_WINDOW_HOPS = WINDOW_TICKS * TICK_HOPS
_FIRST_TICKS = 8
"""Ticks of sound that are each judged, since most faults are there from the start."""
_STRIKES = 2
"""Ticks in a row with a symptom before anything is done. Silence counts at once."""
_LOUDNESS_KEPT = 0.985
"""From tick to tick: 1 dB a second."""
_PATIENCE_TICKS = 32
"""A stream that has had no shared sound after 2 s is remarked on, unless it is merely quiet."""


class Watch:
    """Takes each hop, and says which microphones to use."""

    def __init__(self, layout: Layout, hop_s: float) -> None:
        self._close, self._hop_s = layout.close, hop_s
        self._routing_check = RoutingCheck(layout)
        self._mics = mics = layout.diffuse.shape[1]
        self._hops: collections.deque[np.ndarray] = collections.deque(maxlen=_WINDOW_HOPS)
        self._judged_at = self._sounding_ticks = 0
        self._hops_done, self._loudness = 0, 0.0
        self._sounding = False
        self._strikes, self._opposed, self._healthy_ticks = np.zeros((3, mics), int)
        self._spoiled: dict[int, int] = {}
        self._flipped: dict[int, int] = {}
        """For each microphone, the place in `faults` of its fault that is under way."""
        self.faults: list[MicrophoneFault] = []
        self.wiring = Wiring(tuple(range(mics)))
        self.verdict: str | None = None

    @property
    def _now_s(self) -> float:
        return round(self._hops_done * self._hop_s, 3)

    def take(self, hop: Float[np.ndarray, "mic n"]) -> None:
        """Look at the level in every hop, and at all else in every tick or every window."""
        self._hops_done += 1
        self._hops.append(hop)
        # Ranges are quicker to take than variances, and rule out nearly every hop.
        ranges = np.ptp(hop, axis=1)
        if DEAD_GAP / 4 * float(ranges.min()) ** 2 < float(ranges.max()) ** 2:
            variances = np.var(hop - hop[:, :1], 1, float)
            sounding, loudness = np.array(self._sounding), np.array(self._loudness)
            for mic in np.flatnonzero(silent_microphones(variances, sounding, loudness)):
                self._see(int(mic), "dead", self._hop_s)
        ticks, rest = divmod(self._hops_done - self._judged_at, TICK_HOPS)
        if not rest and self._hops_done > TICK_HOPS and (ticks >= WINDOW_TICKS or self._alert()):
            self._judged_at = self._hops_done
            self._judge(ticks)
        if self.faults:
            self._rewire()

    def _alert(self) -> bool:
        return bool(
            self._sounding_ticks < _FIRST_TICKS or self._strikes.any() or self._opposed.any()
        )

    def _judge(self, ticks: int) -> None:
        """Judge the last window, of which so many ticks are new."""
        samples = np.concatenate(self._hops, 1).reshape(
            self._mics, len(self._hops) // TICK_HOPS, -1
        )
        analysed = analyse_ticks(samples)
        window = pool_ticks(analysed)
        routing = self._routing_check.judge(analysed.spectra[:, -ticks:], _LOUDNESS_KEPT**ticks)
        misrouted = routing.flags(self._mics)
        level = typical(window.variances.mean(-1)).item()
        self._loudness = max(_LOUDNESS_KEPT**ticks * self._loudness, level)
        found = find_symptoms(window, self._close, np.asarray(self._loudness), misrouted)
        self._sounding = bool(found.sharing.any())
        self._sounding_ticks += self._sounding
        span_s = (len(self._hops) + (_STRIKES - 1) * TICK_HOPS) * self._hop_s

        self._strikes = (self._strikes + 1) * found.faults.any(0)
        self._healthy_ticks += ticks * (found.sharing & (self._strikes == 0))
        for mic in np.flatnonzero(self._strikes >= _STRIKES).tolist():
            self._see(mic, KINDS[np.argmax(found.faults[:, mic])], span_s)
        for mic in [mic for mic in self._spoiled if self._healthy_ticks[mic] > HOLD_TICKS]:
            del self._spoiled[mic]

        taken_as = np.where([mic in self._flipped for mic in range(self._mics)], -1, 1)
        agreement = found.polarity * taken_as
        self._opposed = (self._opposed + (agreement < 0)) * (agreement <= 0)
        for mic in np.flatnonzero(self._opposed >= _STRIKES).tolist():
            self._opposed[mic] = 0
            if self._flipped.pop(mic, None) is None:
                self._flipped[mic] = self._record(mic, "inverted", span_s, FLIPPED)

        if self._hops_done >= _PATIENCE_TICKS * TICK_HOPS:
            self.verdict = self.verdict or routing.verdict
        if self._hops_done == _PATIENCE_TICKS * TICK_HOPS and not self._sounding_ticks:
            if not self._loudness and not self.faults:
                self.verdict = ALL_SILENT
            elif self._loudness > LOUD and self._close.any():
                self.verdict = NOTHING_SHARED

    def _record(self, mic: int, kind: str, since_s: float, remedy: str) -> int:
        start_s = round(max(self._now_s - since_s, 0.0), 3)
        self.faults.append(MicrophoneFault(mic, kind, start_s, self._now_s, remedy))
        return len(self.faults) - 1

    def _see(self, mic: int, kind: str, since_s: float) -> None:
        self._healthy_ticks[mic] = 0
        known = self.faults[self._spoiled[mic]].kind if mic in self._spoiled else None
        # A late channel passes for a deaf one until enough of it has been heard.
        if known is None or (kind in ROUTING_KINDS and known not in ROUTING_KINDS):
            self._spoiled[mic] = self._record(mic, kind, since_s, KEPT)
        place = self._spoiled[mic]
        fault = self.faults[place]
        self.faults[place] = fault._replace(
            kind=kind if kind == "dead" else fault.kind, end_s=self._now_s
        )

    def _rewire(self) -> None:
        kinds = {mic: self.faults[place].kind for mic, place in self._spoiled.items()}
        dead = np.array([kinds.get(mic) in USELESS_KINDS for mic in range(self._mics)])
        used = usable(dead, np.array([mic in kinds for mic in range(self._mics)]))
        self.wiring = Wiring(used, tuple(mic for mic in used if mic in self._flipped))
        for mic, place in self._spoiled.items():
            if mic not in used:
                self.faults[place] = self.faults[place]._replace(remedy=LEFT_OUT)
        # These last until the microphone is heard to work.
        lasting = [
            x for mic, x in self._spoiled.items() if dead[mic] and not self._healthy_ticks[mic]
        ]
        for place in [*lasting, *self._flipped.values()]:
            self.faults[place] = self.faults[place]._replace(end_s=self._now_s)
        if len(kinds) == self._mics:
            self.verdict = ALL_FAULTY
