"""The learned stage of `focus`. It predicts the controls of the solve that the search cannot.

Small layers are shared over bands, sources and directions, so one set of weights serves any array,
any rate and any number of sources. Revision 2 has every weight of revision 1, and an `_Extension`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from fovbsm_jax.acoustics.numerics import einsum
from fovbsm_jax.filters.rig import Estimate, Rig
from fovbsm_jax.filters.solve import REGULARISATION
from fovbsm_jax.locating.evidence import BAND_BINS, MOST_BANDS
from fovbsm_jax.methods.focus.balance import BALANCE_CONTROLS, BALANCE_FEATURES
from fovbsm_jax.methods.focus.controls import Balance, Controls, Fill, Gate
from fovbsm_jax.methods.focus.device import bounded
from fovbsm_jax.methods.focus.summary import (
    BAND_FEATURES,
    GRID_FEATURES,
    SETTING_FEATURES,
    Summary,
    to_bins,
    unheard_regularisation,
)
from fovbsm_jax.methods.focus.variation import LEVEL_FEATURES, NEARBY_FEATURES, SOURCE_FEATURES

LATEST_REVISION = 2
_WIDTH, _DIRECTION_WIDTH = 64, 24
_GATE_WIDTH, _LEVEL_WIDTH, _MORE_LEVEL_WIDTH, _BALANCE_WIDTH = 16, 8, 4, 24
_HALF_FILL_STRENGTH = 1.5
"""Sources of this strength together halve the fill."""
_MOST_MISMATCH = 0.3
"""As a share of the sound that the solve is told of. More would mute sources that are doubted."""
_LAST_HEARD_BAND = 56
"""The timbre loss ends here, at 7.1 kHz. Higher bands would learn from the NMSE alone to be dull,
and the last of them also serves all that lies above 8 kHz."""


class _PerSource(NamedTuple):
    """The network's outputs for each band and source, before they are bounded."""

    trust: Array
    strength: Array
    dominance: Array
    gate_biases: Array

    @classmethod
    def of(cls, outputs: Array) -> "_PerSource":
        return cls(*jnp.moveaxis(outputs[..., :3], -1, 0), outputs[..., 3:])  # type: ignore[call-arg]


class _PerBand(NamedTuple):
    """The network's outputs for each band, before they are bounded."""

    floor: Array
    noise: Array
    phase_share: Array
    level_biases: Array

    @classmethod
    def of(cls, outputs: Array) -> "_PerBand":
        return cls(*(2 * outputs[:, :3].T), outputs[:, 3:])  # type: ignore[call-arg]


def _output(inputs: int, outputs: int, rngs: nnx.Rngs, scale: float = 0.01) -> nnx.Linear:
    """A layer that starts near zero, so that training starts from the fitted model."""
    start = nnx.initializers.normal(scale)
    return nnx.Linear(inputs, outputs, kernel_init=start, precision="highest", rngs=rngs)


def _normal(rngs: nnx.Rngs, scale: float, *shape: int) -> nnx.Param:
    return nnx.Param(scale * jax.random.normal(rngs.params(), shape))


class _Extension(nnx.Module):
    """What revision 2 adds: a view of the device, noise at each microphone, and the balance."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.embed = _output(SETTING_FEATURES, _WIDTH, rngs)
        self.widen = nnx.Linear(_WIDTH + SETTING_FEATURES, 2 * _WIDTH, rngs=rngs)
        self.narrow = _output(2 * _WIDTH, _WIDTH, rngs)
        self.noise = _output(_WIDTH, 2, rngs)
        self.fill_share = _output(_WIDTH, 1, rngs)
        self.level_biases = _output(_WIDTH, _MORE_LEVEL_WIDTH, rngs)
        units = _LEVEL_WIDTH + _MORE_LEVEL_WIDTH
        spread = jnp.where(jnp.arange(units) < _LEVEL_WIDTH, 0.02, 0.4)[None]
        shape = LEVEL_FEATURES + NEARBY_FEATURES, units
        self.level_in = nnx.Param(spread * jax.random.normal(rngs.params(), shape))
        self.level_out = _normal(rngs, 0.01, _MORE_LEVEL_WIDTH)
        self.balance_in = _normal(rngs, 0.3, BALANCE_FEATURES, _BALANCE_WIDTH)
        self.balance_biases = _output(_WIDTH, _BALANCE_WIDTH, rngs, 0.05)
        self.balance_out = _normal(rngs, 0.01, _BALANCE_WIDTH, BALANCE_CONTROLS)

    def deepen(self, x: Array, setting: Array) -> Array:
        setting = jnp.broadcast_to(setting[:, None], (*x.shape[:2], SETTING_FEATURES))
        return x + self.narrow(nnx.silu(self.widen(jnp.concatenate([x, setting], -1))))

    def regularisation(
        self, rig: Rig, summary: Summary, band: _PerBand, state: Array, trusted: Array
    ) -> Float[Array, "band mic"]:
        """λ: a floor, the noise common to all microphones, each one's own, and mismatch."""
        own, mismatch = bounded(2 * self.noise(state), 7).T
        common = summary.noise * jnp.exp(bounded(band.noise, 7))
        # Mismatch is an error in proportion to all of the fitted sound. It starts 50 dB down.
        error = 1e-5 * jnp.exp(1.5 * mismatch) * (1 + summary.sources.strengths.sum(1))
        common += jnp.minimum(error, _MOST_MISMATCH * (1 + trusted.sum(1)))
        noise = common[:, None] + summary.mic_noise * jnp.exp(own - 2)[:, None]
        # A user's λ above the paper's is a floor that the network cannot lower.
        given = rig.design.regularisation
        floor = jnp.minimum(given, REGULARISATION) * jnp.exp(bounded(band.floor, 7))
        floor += jnp.maximum(given - REGULARISATION, 0) + unheard_regularisation(summary)
        return floor[:, None] + len(rig.grid) * noise

    def level_gate(self, gate: Gate, state: Array) -> Gate:
        """The gate of revision 1 with more features and more units."""
        into = self.level_in[...] + jnp.pad(
            gate.into, ((0, NEARBY_FEATURES), (0, _MORE_LEVEL_WIDTH))
        )
        biases = jnp.concatenate([gate.biases, self.level_biases(state).T[:, None]])
        return Gate(into, biases, jnp.concatenate([gate.out, self.level_out[...]]))

    def fill(self, summary: Summary, state: Array, bins: int) -> Fill:
        share = nnx.sigmoid(2 * self.fill_share(state)[:, 0] - 1.5)
        reverberant = 1 / (1 + (summary.sources.strengths.sum(1) / _HALF_FILL_STRENGTH) ** 2)
        return Fill(to_bins(share, bins), to_bins(reverberant, bins), jnp.ones(bins, share.dtype))

    def balance(self, summary: Summary, state: Array, bins: int) -> Balance:
        noise = to_bins(summary.noise, bins)
        network = self.balance_in[...], self.balance_biases(state), self.balance_out[...]
        return Balance(summary.covariance, noise, *network)


class Refiner(nnx.Module):
    """From a `Summary` to `Controls`. Offsets such as -0.5 set where training starts."""

    def __init__(self, rngs: nnx.Rngs, revision: int = 1) -> None:
        self.revision = revision
        self.embed = nnx.Linear(BAND_FEATURES, _WIDTH, rngs=rngs)
        self.context = nnx.Linear(5 * _WIDTH, _WIDTH, rngs=rngs)
        self.per_source = _output(_WIDTH, 3 + _GATE_WIDTH, rngs)
        self.per_band = _output(_WIDTH, 3 + _LEVEL_WIDTH, rngs)
        self.per_direction = nnx.Sequential(
            nnx.Linear(GRID_FEATURES, _DIRECTION_WIDTH, rngs=rngs),
            nnx.silu,
            _output(_DIRECTION_WIDTH, 1, rngs),
        )
        self.gate_in = _normal(rngs, 1 / 3, SOURCE_FEATURES, _GATE_WIDTH)
        self.gate_out = _normal(rngs, 0.05, _GATE_WIDTH)
        self.level_in = _normal(rngs, 0.5, LEVEL_FEATURES, _LEVEL_WIDTH)
        self.level_out = _normal(rngs, 0.01, _LEVEL_WIDTH)
        self.extension = _Extension(rngs) if revision > 1 else None

    def _states(self, summary: Summary, shares: Array) -> Float[Array, "band source unit"]:
        """Each band and source, seen with its neighbours, all its bands and all its sources."""
        x = self.embed(summary.band_features)
        if self.extension is not None:
            x += self.extension.embed(summary.setting_features)[:, None]
        x = nnx.silu(x)
        padded = jnp.pad(x, ((2, 2), (0, 0), (0, 0)), "edge")
        below, above = padded[:-4] + padded[1:-3], padded[3:-1] + padded[4:]
        all_bands, all_sources = x.mean(0, keepdims=True), einsum("k,bku->bu", shares, x)[:, None]
        context = jnp.broadcast_arrays(x, below, above, all_bands, all_sources)
        x += nnx.silu(self.context(jnp.concatenate(context, -1)))
        if self.extension is None:
            return x
        x = self.extension.deepen(x, summary.setting_features)
        return x[np.minimum(np.arange(len(x)), _LAST_HEARD_BAND)]

    def __call__(self, rig: Rig, summary: Summary) -> Controls:
        """The sources' strengths, the reflections, λ, the phase share, gates and balance."""
        fitted, bins = summary.sources.strengths, rig.hop + 1
        present = jnp.any(fitted > 0, 0).astype(fitted.dtype)
        any_present = present.max()
        shares = fitted.mean(0) / (fitted.mean(0).sum() + 1e-9)
        if self.extension is not None:
            shares += (1 - any_present) / len(shares)
        states = self._states(summary, shares)
        state = einsum("k,bku->bu", shares, states)
        source, band = _PerSource.of(self.per_source(states)), _PerBand.of(self.per_band(state))

        trust = source.trust.mean(0, keepdims=True)
        strengths = fitted * jnp.exp(bounded(source.strength + trust - 0.5, 5))
        boosts = 2 * (fitted + present[None]) * jnp.exp(bounded(source.dominance, 4))
        dominant = strengths[:, None] / 2 + boosts[:, None] * jnp.eye(len(present))[None]
        phase_share = nnx.sigmoid(band.phase_share + jnp.log(fitted.sum(1) + 1e-3) - 1.5)
        # Above 8 kHz the solved bins lie so far apart that a mix of two phases would cancel.
        has_phase = any_present * (jnp.arange(bins) <= BAND_BINS * MOST_BANDS)
        reflections = bounded(self.per_direction(summary.grid_features)[:, 0], 1.5)
        source_gate = Gate(self.gate_in[...], source.gate_biases.T, self.gate_out[...])
        level_gate = Gate(self.level_in[...], band.level_biases.T[:, None], self.level_out[...])

        if self.extension is None:
            # With no source, every control of revision 1 is BSM's.
            floor, noise = (jnp.exp(any_present * bounded(x, 7)) for x in (band.floor, band.noise))
            noise *= any_present * len(rig.grid) * summary.noise
            regularisation, balance, fill = rig.design.regularisation * floor + noise, None, None
            level_gate = level_gate._replace(out=any_present * level_gate.out)
        else:
            regularisation = self.extension.regularisation(rig, summary, band, state, strengths)
            level_gate = self.extension.level_gate(level_gate, state)
            balance = self.extension.balance(summary, state, bins)
            fill = self.extension.fill(summary, state, bins)
        estimate = Estimate(
            jnp.exp(any_present * reflections),
            summary.sources._replace(strengths=to_bins(strengths, bins)),
            to_bins(regularisation, bins),
            to_bins(phase_share, bins) * has_phase,
        )
        dominant = to_bins(dominant, bins).swapaxes(0, 1)
        return Controls(estimate, dominant, source_gate, level_gate, balance, fill)
