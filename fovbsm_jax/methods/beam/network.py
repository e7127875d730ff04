"""The network of `beam`: small layers that are the same at every point, source and ear."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from fovbsm_jax.acoustics.numerics import einsum
from fovbsm_jax.locating.search import Criterion

SCENE_INPUTS, SOURCE_INPUTS, EAR_INPUTS = 19, 15, 20
_SOURCE_WIDTH, _SCENE_WIDTH, _GATE_WIDTH, _EAR_WIDTH = 24, 40, 16, 32
_SAME_DIRECTION_DEG = 10.0


class Constants(NamedTuple):
    """What shapes the sound and is not trained. A model stores it beside its weights."""

    regularisations: tuple[float, ...] = (1e-5, 5e-4, 0.015, 0.4)
    """λ per direction: sensor noise and mismatch from 50 to 4 dB below the diffuse field."""
    fades: tuple[float, ...] = (0.6, 0.98)
    """What one hop leaves of the fast and of the slow averages: 30 ms and 0.8 s."""
    most_gate: float = 0.999
    """A gate below 1 keeps two sources in one place from making the solve singular."""
    most_gain_db: float = 12.0
    """The bound on each ear's gains for the direct sound and for the rest."""
    horizon_lift_db: float = 3.0
    """More treble in the rest, for an array that was measured on the horizon alone. Neither it nor
    its ears are known for sound from above and below. Real ears got more of that than the smooth
    heads of the simulator teach. It was chosen on one pair of real glasses."""
    criterion: tuple[float, ...] = (0.02, 1.0, 0.06)
    """When the search believes in a source: see `Criterion`."""
    reflections: tuple[float, ...] = (0.125, 0.5)
    """When a source is taken for a reflection, and left to BSM: see `as_talkers`."""
    cut_costs: tuple[float, ...] = (1.0, 0.08)
    """When a file is cut into stretches: see `CutCosts`."""
    remembered_onsets: float = 0.1
    """How many onsets of each bin a stream's search remembers."""

    @property
    def search_criterion(self) -> Criterion:
        """`criterion` as the search takes it."""
        least_gain, chance_gain, nearness_cost = self.criterion
        return Criterion(least_gain, chance_gain, nearness_cost, _SAME_DIRECTION_DEG)


class Constant(nnx.Variable):
    """An array that is stored with a model, and that no optimiser changes."""


class Layer(nnx.Module):
    """A dense layer on the first axis, so that points lie side by side in memory."""

    def __init__(
        self, inputs: int, outputs: int, random: np.random.Generator, scale: float = 1
    ) -> None:
        kernel = scale * random.normal(size=(inputs, outputs)) / np.sqrt(inputs)
        self.kernel = nnx.Param(jax.device_put(kernel.astype(np.float32)))
        self.bias = nnx.Param(jax.device_put(np.zeros(outputs, np.float32)))

    def __call__(self, inputs: Float[Array, "input ..."]) -> Float[Array, "output ..."]:
        flat = einsum("oi,in->on", self.kernel[...].T, inputs.reshape(len(inputs), -1))
        return (flat + self.bias[...][:, None]).reshape(-1, *inputs.shape[1:])


class SceneControls(NamedTuple):
    """What the network makes of each point, whatever the ears."""

    gates: Float[Array, "source frame bin"]
    """g: how much of a beam is its source."""
    shares: Float[Array, "regularisation frame bin"]
    """Of each λ. They sum to 1."""
    hidden: Float[Array, "unit frame bin"]


class EarControls(NamedTuple):
    """How each ear hears a point."""

    direct_gain: Float[Array, "ear frame bin"]
    rest_gain: Float[Array, "ear frame bin"]
    to_microphones: Float[Array, "ear frame bin"]
    """The share of the magnitude that is the level which the microphones let one expect."""
    to_parts: Float[Array, "ear frame bin"]
    """The share that is the direct sound's level together with that expected of the rest."""


class BeamNetwork(nnx.Module):
    """It sees ratios of powers alone, so it serves any array, rate and level."""

    def __init__(self, seed: int = 0) -> None:
        random, head = np.random.default_rng(seed), 0.1  # Small heads start the controls halfway.
        for name, value in Constants()._asdict().items():
            setattr(self, name, Constant(jax.device_put(np.asarray(value, np.float32))))
        self.source = Layer(SOURCE_INPUTS, _SOURCE_WIDTH, random)
        self.source_setting = Layer(SCENE_INPUTS, _SOURCE_WIDTH, random)
        self.scene = Layer(_SOURCE_WIDTH, _SCENE_WIDTH, random)
        self.scene_setting = Layer(SCENE_INPUTS, _SCENE_WIDTH, random)
        self.gate = Layer(_SOURCE_WIDTH, _GATE_WIDTH, random)
        self.gate_setting = Layer(_SCENE_WIDTH, _GATE_WIDTH, random)
        self.gate_head = Layer(_GATE_WIDTH, 1, random, head)
        self.share_head = Layer(_SCENE_WIDTH, len(Constants().regularisations), random, head)
        self.ear = Layer(EAR_INPUTS, _EAR_WIDTH, random)
        self.ear_setting = Layer(_SCENE_WIDTH, _EAR_WIDTH, random)
        self.ear_head = Layer(_EAR_WIDTH, 4, random, head)

    @property
    def constants(self) -> Constants:
        """Those that the model was stored with, as arrays."""
        return Constants(*(getattr(self, name)[...] for name in Constants._fields))

    def scene_controls(
        self,
        scene: Float[Array, "input frame bin"],
        sources: Float[Array, "input source frame bin"],
        presence: Float[Array, "source #frame 1"],
    ) -> SceneControls:
        """Each source is looked at alone, then all together, then each in the light of all."""
        each = jax.nn.relu(self.source(sources) + self.source_setting(scene)[:, None])
        first, *others = (each[:, k] * presence[k][None] for k in range(len(presence)))
        together = sum(others, first)
        hidden = jax.nn.relu(self.scene(together) + self.scene_setting(scene))
        each = jax.nn.relu(self.gate(each) + self.gate_setting(hidden)[:, None])
        constants = self.constants
        gates = jax.nn.sigmoid(2 * self.gate_head(each)[0]) * presence * constants.most_gate
        # A bold λ magnifies any mismatch, so the network starts by giving it a small share.
        caution = jnp.log(jnp.asarray(constants.regularisations))[:, None, None] / 2
        shares = jax.nn.softmax(3 * self.share_head(hidden) + caution, 0)
        return SceneControls(gates, shares, hidden)

    def ear_controls(
        self, hidden: Float[Array, "unit frame bin"], ears: Float[Array, "input ear frame bin"]
    ) -> EarControls:
        """Each ear is looked at alone, in the light of the scene."""
        each = jax.nn.relu(self.ear(ears) + self.ear_setting(hidden)[:, None])
        direct, rest, first, second = self.ear_head(each)
        bound = self.constants.most_gain_db * np.log(10) / 20
        direct, rest = (jnp.exp(bound * jnp.tanh(x / bound)) for x in (direct, rest))
        first, second = (jax.nn.sigmoid(2 * x - 1) for x in (first, second))
        return EarControls(direct, rest, first, (1 - first) * second)
