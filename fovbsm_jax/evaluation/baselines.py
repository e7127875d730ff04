"""Signal-dependent BSM with point sources from elsewhere: from SRP-PHAT, or from the truth."""

import functools
import itertools
from abc import ABC, abstractmethod
from typing import Any

import jax
import numpy as np

from fovbsm_jax.acoustics.numerics import power
from fovbsm_jax.evaluation.truth import (
    BAND_HZ,
    beam_powers,
    moves,
    places,
    speaking,
    spectra_of,
    turns_s,
)
from fovbsm_jax.filters.apply import convolve
from fovbsm_jax.filters.rig import Estimate, Rig, Sources, design_filters, turn_head
from fovbsm_jax.methods.reports import describe_sources
from fovbsm_jax.rendering.offline import Rendering
from fovbsm_jax.rendering.reports import Segment
from fovbsm_jax.simulation.dataset import Example
from fovbsm_jax.simulation.scenes import Scene

_convolve, _design_filters = jax.jit(convolve), jax.jit(design_filters)
_turn_head = jax.jit(turn_head)
_COARSE_DIRECTIONS = 400
_FINE_OFFSETS = np.radians(np.linspace(-7.5, 7.5, 11))


class Steered(ABC):
    """Renders a scene piece by piece, each with a diffuse field and up to `most` point sources."""

    listens = True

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


class SrpPhat(Steered):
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
        # Whitened, the covariance is I + Qρ·vvᴴ, whose share along v gives ρ in each bin.
        shares = np.minimum(along[:, frames].sum(1) / (whole[frames].sum(0) + 1e-30), 0.999)
        strengths = (rig.array.count * shares - 1) / ((1 - shares) * len(rig.grid) * lengths)
        strengths = np.maximum(np.median(strengths, 1), 1e-3)[: len(peaks)]
        return Sources(directions, nearness, self.padded(strengths)[None])


@jax.jit
def _array_gains(rig: Rig, directions: jax.Array, nearness: jax.Array) -> jax.Array:
    return power(rig.array.steering(rig.frequencies_hz, directions, nearness)).mean((0, 1))


class Oracle(Steered):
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
