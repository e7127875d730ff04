"""The systems under test: the entries and the evaluation's own baselines, ready for one device."""

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.directions import fibonacci_grid, to_head_frame
from fovbsm_jax.acoustics.near_field import place_channels
from fovbsm_jax.acoustics.numerics import power
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.evaluation.scoring.entries import MICROPHONES, ORACLE, Entry
from fovbsm_jax.evaluation.scoring.localisation import (
    BAND_HZ,
    beam_powers,
    moves,
    places,
    speaking,
    spectra_of,
    turns_s,
)
from fovbsm_jax.evaluation.scoring.signals import BLOCK, ArraySignal, OnSegment, Signal
from fovbsm_jax.filters.apply import convolve
from fovbsm_jax.filters.rig import Estimate, Rig, Sources, design_filters, turn_head
from fovbsm_jax.methods.registry import BASELINE
from fovbsm_jax.methods.reports import Segment, describe_sources
from fovbsm_jax.rendering.head import as_head_track
from fovbsm_jax.rendering.inputs import realigned
from fovbsm_jax.rendering.offline import Renderer, Rendering
from fovbsm_jax.rendering.stream_renderer import StreamRenderer
from fovbsm_jax.simulation.dataset import Example
from fovbsm_jax.simulation.scenes import Scene

# The baselines that only an evaluation has: the nearest microphones, SRP-PHAT and an oracle.

_BASS_HZ = np.arange(150.0, 500.0, 50.0)
"""Here a head is small, so that the mean over directions is the sound at its centre."""
_LONGEST_DELAY_S = 4e-3
_convolve, _design_filters = jax.jit(convolve), jax.jit(design_filters)
_turn_head = jax.jit(turn_head)
_COARSE_DIRECTIONS = 400
_FINE_OFFSETS = np.radians(np.linspace(-7.5, 7.5, 11))


@jax.jit
def _geometry(rig: Rig) -> tuple[Array, Array, Array]:
    """Where the microphones and the ears are, and the ears' mean bass over the microphones'."""
    grid = fibonacci_grid(100)
    at_ears = rig.hrtf.at(_BASS_HZ, grid).mean((1, 2))
    at_microphones = rig.array.steering(_BASS_HZ, grid).mean((1, 2))
    ears_m = place_channels(rig.hrtf).positions_m
    return jnp.asarray(rig.array.positions_m), ears_m, at_ears * jnp.conj(at_microphones)


class NearestMicrophones:
    """Hands on one microphone for each ear.

    An HRTF set starts a little late, by convention alone. The microphones get that delay, in whole
    samples, since otherwise the complex error would measure nothing else.
    """

    listens, has_plan = False, True

    def __init__(self, rig: Rig) -> None:
        self.rig = rig
        self._positions_m, self._ears_m, cross = jax.device_get(_geometry(rig))
        most = round(_LONGEST_DELAY_S * rig.rate_hz)
        lags = np.arange(-most, most + 1)
        match = np.exp(2j * np.pi * np.outer(lags / rig.rate_hz, _BASS_HZ)) @ cross
        self._delay = int(lags[np.argmax(match.real)])
        self._bulk = round(rig.hrtf.bulk_delay_s * rig.rate_hz)

    def chosen(self, yaw_deg: float = 0.0) -> np.ndarray:
        """Two different microphones, for the left and the right ear of a head with this yaw."""
        positions_m = self._positions_m
        if yaw_deg:
            positions_m = np.asarray(to_head_frame(positions_m, np.array([yaw_deg, 0.0, 0.0])))
        distances_m = np.linalg.norm(self._ears_m[:, None] - positions_m, axis=-1)
        return scipy.optimize.linear_sum_assignment(distances_m)[1]

    def _late(self, blocks: Iterator[np.ndarray], frames: int) -> Iterator[np.ndarray]:
        def then_silence() -> Iterator[np.ndarray]:
            yield from blocks
            yield np.zeros((2, abs(self._delay)), np.float32)

        return realigned(then_silence(), -self._delay - self._bulk, frames)

    def __call__(self, example: Example) -> Rendering:
        rig, chosen = self.rig, self.chosen(example.scene.yaw_deg)
        pair = example.signals.microphones[chosen]
        binaural = np.concatenate(list(self._late(iter([pair]), pair.shape[1])), 1)
        # Filters are applied as their conjugates.
        lead = np.exp(2j * np.pi * rig.frequencies_hz * self._delay / rig.rate_hz)
        filters = (lead[:, None, None] * np.eye(rig.array.count)[chosen]).astype(np.complex64)
        return Rendering(binaural, [Segment(0.0, example.scene.duration_s, [], [])], [filters])  # type: ignore[list-item]

    def blocks(self, source: ArraySignal, on_segment: OnSegment) -> Iterator[np.ndarray]:
        """The output for a recording, block by block."""
        chosen, signal = self.chosen(), source.signal
        return self._late((block[chosen] for block in signal.blocks(BLOCK)), signal.frames)


class SteeredBsm(ABC):
    """Renders a scene piece by piece, each with a diffuse field and up to `most` point sources."""

    listens, has_plan = True, True

    def __init__(self, rig: Rig, most: int) -> None:
        self.rig, self.most = rig, max(most, 1)
        self._turned = functools.lru_cache(8)(lambda yaw: _turn_head(rig, np.array([yaw, 0.0, 0])))

    @abstractmethod
    def cuts_s(self, scene: Scene) -> set[float]:
        """Where a scene that moves gets a new estimate."""

    @abstractmethod
    def locate(self, example: Example, start_s: float, end_s: float) -> Sources:
        """`most` sources for one piece."""

    def padded(self, values: Any) -> Any:
        """One row for each of `most` sources, so that all scenes share one compiled solve."""
        rows = np.zeros((self.most, *np.shape(values)[1:]), np.float32)
        rows[: len(values)] = values
        return rows

    def __call__(self, example: Example) -> Rendering:
        scene, microphones, rate_hz = example.scene, example.signals.microphones, self.rig.rate_hz
        cuts_s = sorted({0.0, scene.duration_s} | (self.cuts_s(scene) if moves(scene) else set()))
        pieces, segments, filters = [], [], []
        for start_s, end_s in itertools.pairwise(cuts_s):
            sources = self.locate(example, start_s, end_s)
            filters.append(_design_filters(self._turned(scene.yaw_deg), Estimate(None, sources)))
            segments.append(Segment(start_s, end_s, *describe_sources(sources, np.ones(self.most))))
            whole = np.asarray(_convolve(filters[-1], microphones))
            pieces.append(whole[:, round(start_s * rate_hz) : round(end_s * rate_hz)])
        bulk = round(self.rig.hrtf.bulk_delay_s * rate_hz)
        binaural = np.concatenate([np.zeros((2, bulk), np.float32), *pieces], 1)
        return Rendering(binaural[:, : microphones.shape[1]], segments, filters)


class SrpPhat(SteeredBsm):
    """Plane waves at the peaks of pyroomacoustics' SRP-PHAT. It is told how many talkers speak."""

    def __init__(self, rig: Rig, most: int) -> None:
        from pyroomacoustics.doa import SRP

        super().__init__(rig, most)
        positions_m = np.asarray(rig.array.positions_m, float).T
        self._srp = functools.partial(SRP, positions_m, rig.rate_hz, 2 * rig.hop, dim=3)
        self._coarse = self._srp(n_grid=_COARSE_DIRECTIONS)

    def cuts_s(self, scene: Scene) -> set[float]:
        return set(np.arange(0, scene.duration_s - 0.25, 0.5).tolist())

    def _peaks(self, spectra: np.ndarray, count: int) -> np.ndarray:
        """The highest peaks over the sphere, highest first, each refined on a grid of 1.5°."""
        self._coarse.locate_sources(spectra, freq_range=BAND_HZ)
        grid, found = self._coarse.grid, []
        for peak in grid.find_peaks(count)[::-1] if count else ():
            fine = self._srp(
                azimuth=grid.azimuth[peak] + _FINE_OFFSETS,
                colatitude=grid.colatitude[peak] + _FINE_OFFSETS,
            )
            fine.locate_sources(spectra, freq_range=BAND_HZ)
            found.append(fine.grid.cartesian[:, np.argmax(fine.grid.values)])
        return np.reshape(found, (-1, 3))

    def locate(self, example: Example, start_s: float, end_s: float) -> Sources:
        rig, spectra = self.rig, spectra_of(example.signals.microphones, self.rig.hop)
        frames = slice(*(round(time_s * rig.rate_hz / rig.hop) for time_s in (start_s, end_s)))
        count = len(speaking(example.scene, (start_s + end_s) / 2))
        peaks = self._peaks(np.asarray(spectra)[:, frames].transpose(0, 2, 1), count)
        directions, nearness = self.padded(peaks), self.padded([])
        along, whole, lengths = jax.device_get(beam_powers(rig, spectra, directions, nearness))
        # Whitened, the covariance is I + Qρ·vvᴴ. Its share s along v gives, for M microphones,
        # Qρ|v|² = (Ms − 1)/(1 − s) in each bin.
        shares = np.minimum(along[:, frames].sum(1) / (whole[frames].sum(0) + 1e-30), 0.999)
        strengths = (rig.array.count * shares - 1) / ((1 - shares) * len(rig.grid) * lengths)
        strengths = np.maximum(np.median(strengths, 1), 1e-3)[: len(peaks)]
        return Sources(directions, nearness, self.padded(strengths)[None])


@jax.jit
def _array_gains(rig: Rig, directions: jax.Array, nearness: jax.Array) -> jax.Array:
    return power(rig.array.steering(rig.frequencies_hz, directions, nearness)).mean((0, 1))


class Oracle(SteeredBsm):
    """Spherical waves from the true positions, with strengths from the true levels and DRR."""

    def cuts_s(self, scene: Scene) -> set[float]:
        edges = {edge for t in scene.talkers for turn in turns_s(scene, t) for edge in turn}
        walks = any(talker.walk_deg_per_s for talker in scene.talkers)
        return edges | set(np.arange(0, scene.duration_s * walks, 0.125).tolist())

    def locate(self, example: Example, start_s: float, end_s: float) -> Sources:
        scene, time_s = example.scene, (start_s + end_s) / 2
        talkers = sorted(speaking(scene, time_s), key=lambda talker: -talker.level_db)
        directions, nearness = map(self.padded, places(talkers, time_s))
        direct = np.array([10 ** (talker.level_db / 10) for talker in talkers])
        drr_db = np.array([example.signals.drr_db[scene.talkers.index(t)] for t in talkers])
        # DRR is measured at the microphones, and strength at the centre of the head.
        gains = np.asarray(_array_gains(self.rig, directions, nearness))[: len(talkers)]
        diffuse = np.sum(direct * gains * 10 ** (-drr_db / 10))
        return Sources(directions, nearness, self.padded(direct / (diffuse or 1))[None])


# The entries, made ready for one device.

_POLL_HOPS = 4
"""How often a stream is asked what it hears: once for each of its updates."""


class System(Protocol):
    """Renders simulated scenes."""

    listens: bool
    """False if it treats every recording alike, and so has no sources to report."""
    has_plan: bool
    """False if it makes its own audio, which its steady filters then do not describe."""

    def __call__(self, example: Example) -> Rendering:
        """The scene's rendering."""


class _MethodSystem:
    """A method behind a renderer."""

    def __init__(self, renderer: Any, options: Mapping[str, Any]) -> None:
        self.renderer, self._checks = renderer, options["check_microphones"]
        self.listens = renderer.engine.listens
        self.has_plan = options.get("steady", False) or not renderer.engine.tracker.makes_audio

    def _blocks(self, signal: Signal, on_segment: OnSegment, **more: Any) -> Iterator[np.ndarray]:
        def report(segment: Segment, _: None) -> None:
            on_segment(segment)

        head = as_head_track((0, 0, 0))
        return self.renderer.render_blocks(
            signal.blocks, signal.frames, head, report, plans=False, **more
        )


class OfflineSystem(_MethodSystem):
    """A method through `Renderer`."""

    def __call__(self, example: Example) -> Rendering:
        return self.renderer.render(example.signals.microphones, (example.scene.yaw_deg, 0, 0))

    def blocks(self, source: ArraySignal, on_segment: OnSegment) -> Iterator[np.ndarray]:
        """The output for a recording, block by block."""
        return self._blocks(source.signal, on_segment, parts=source.parts if self._checks else None)


class StreamedSystem(_MethodSystem):
    """A method through `StreamRenderer`, with the latency taken out."""

    def __call__(self, example: Example) -> Rendering:
        """A segment holds what the stream knew at its start.

        Without a plan, filters would cost a solve each, so only the last segment has them.
        """
        stream, microphones = self.renderer, example.signals.microphones
        rate_hz, size = stream.engine.rig.rate_hz, _POLL_HOPS * stream.engine.rig.hop
        stream.reset((example.scene.yaw_deg, 0, 0))
        outputs, segments, filters = [], [], []
        for start in (starts := range(0, microphones.shape[1], size)):
            segments.append(Segment(start / rate_hz, (start + size) / rate_hz, *stream.heard()))
            wanted = self.has_plan or start == starts[-1]
            filters.append(np.array(stream.state.plan.filters) if wanted else None)
            outputs.append(stream.process(microphones[:, start : start + size]))
        outputs.append(stream.process(np.zeros((len(microphones), stream.latency_samples))))
        binaural = np.concatenate(outputs, 1)[:, stream.latency_samples :]
        return Rendering(binaural, segments, cast(list, filters))

    def blocks(self, source: ArraySignal, on_segment: OnSegment) -> Iterator[np.ndarray]:
        """The stream finds faulty microphones for itself, as it would live."""
        return self._blocks(source.signal, on_segment)


class Bench(NamedTuple):
    """The paper's rig for one device, and a system for each entry's label."""

    rig: Rig
    systems: dict[str, Any]


def build_bench(
    entries: Sequence[Entry],
    array: MicrophoneArray,
    hrtf: Responses,
    rate_hz: int,
    *,
    near_field: bool | None = None,
    check_microphones: bool = False,
    most_talkers: int = 1,
) -> Bench:
    """All that depends on the device alone. `near_field` is the reference's, or None if real."""
    rig = Renderer(BASELINE, array, hrtf, rate_hz, near_field=bool(near_field)).engine.rig

    def system(entry: Entry) -> Any:
        if entry.name == MICROPHONES and entry.choice is None:
            return NearestMicrophones(rig)
        if entry.choice is None:
            return (Oracle if entry.name == ORACLE else SrpPhat)(rig, most_talkers)
        options: dict[str, Any] = {
            # Against far-field ears no method should render near ones. Else each has its own way.
            "near_field": False if near_field is False else None,
            "check_microphones": check_microphones,
            **entry.options,
        }
        choice: Any = entry.choice
        if entry.stream:
            return StreamedSystem(StreamRenderer(choice, array, hrtf, rate_hz, **options), options)
        return OfflineSystem(Renderer(choice, array, hrtf, rate_hz, **options), options)

    return Bench(rig, {entry.label: system(entry) for entry in entries})
