"""How a method learns. The training loop knows `Learning` and no method by name."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, ArrayLike, Complex, Float, UInt32

from fovbsm_jax.acoustics.stft import stft
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.apply import apply_filters
from fovbsm_jax.filters.rig import Estimate, Rig
from fovbsm_jax.filters.solve import Filters
from fovbsm_jax.methods.interface import HISTORY, Plan, Spectra

Terms = dict[str, Array]
"""The terms of a loss by name, each with one value for each scene. "loss" is their total."""


class Batch(NamedTuple):
    """Scenes of one device, and the direction of each one's loudest talker."""

    microphones: Float[Array, "*batch mic sample"]
    ears: Float[Array, "*batch 2 sample"]
    angles_deg: Float[Array, "*batch 2"]
    """Azimuth and elevation."""
    has_talker: Float[Array, "*batch"]
    counts: Float[Array, "*batch"]
    """1, or 0 for the padding of a last validation batch."""
    summary: Any = None
    """What `Learning.summarise` gives. The step computes it if it does not come from the cache."""
    seeds: UInt32[Array, "*batch"] | None = None
    """A number for each scene and step, from which dropout and the like draw."""
    dry: Float[Array, "*batch sample"] | None = None
    """What the loudest talker played, if the loss needs it. Zeros where it is not known."""


@dataclass(frozen=True)
class LossWeights:
    """The weight of each term. The defaults give the paper's loss (Eq. 24).

    That is doa·L_DOA + cues·(ild·L_ILD + itd·L_ITD) + nmse·L_NMSE.

    Attributes:
        doa: For the squared error of the centre, in degrees².
        cues: Multiplies the next two.
        ild: For the error of a source's level difference, in dB.
        itd: For the error of its time difference, in samples.
        nmse: For the NMSE in dB.
        steady: This and those below are for `focus`. Its NMSE without the frame-by-frame part.
        output_ild: For the level difference of the whole output.
        colouration: For the output's spectrum, band by band.
        treble: For the output's level in the treble.
        coherence: For the coherence between the ears.
        band_ild: For the output's level difference, band by band.
        compressed: This and those below are for `beam`, which takes the four above too. For the
            error of compressed magnitudes, in which quiet passages count.
        direct_colouration: For the spectrum of the direct sound.
        direct_ild: For its level difference.
        direct_ipd: For its phase difference, in degrees.

    Example:
        >>> import fovbsm_jax as fb
        >>> float(fb.total_loss({"nmse": -6.0}, fb.LossWeights(nmse=0.5)))
        -3.0
    """

    doa: float = 0.01
    cues: float = 0.6
    ild: float = 1.0
    itd: float = 3.0
    nmse: float = 0.2
    steady: float = 0.0
    output_ild: float = 0.0
    colouration: float = 0.0
    treble: float = 0.0
    coherence: float = 0.0
    band_ild: float = 0.0
    compressed: float = 0.0
    direct_colouration: float = 0.0
    direct_ild: float = 0.0
    direct_ipd: float = 0.0


def needs_dry(weights: LossWeights) -> bool:
    """Whether a term of the direct sound counts."""
    return bool(weights.direct_colouration or weights.direct_ild or weights.direct_ipd)


def total_loss(terms: Mapping[str, ArrayLike], weights: LossWeights = LossWeights()) -> Array:
    """The weighted sum of the terms that are present (Eq. 24).

    Args:
        terms: Values by name, such as `view_losses` returns.
        weights: The weight of each name. The default is the paper's.

    Returns:
        The total, in the shape of the terms.

    Example:
        >>> import fovbsm_jax as fb
        >>> round(float(fb.total_loss({"doa": 100.0, "itd": 0.5, "nmse": -5.0})), 3)
        0.9
    """
    factors = vars(weights) | {"ild": weights.cues * weights.ild, "itd": weights.cues * weights.itd}
    del factors["cues"]
    if not terms or not terms.keys() <= factors.keys():
        raise InputError(f"terms has the names {list(terms)}; it takes some of {list(factors)}.")
    weighted = [factors[name] * jnp.asarray(value) for name, value in terms.items()]
    return sum(weighted[1:], weighted[0])


@dataclass(frozen=True)
class Outcome:
    """What a method made of one training scene. A loss of your own is a function of this.

    The loss is compiled, so the parts that it does not read cost nothing.

    Attributes:
        method: The Flax module with its current weights.
        rig: The array and the HRTFs of the scene.
        estimate: What the method said.
        filters: The solve's filters for that, shaped (bin, ear, mic).
        spectra: The STFT of the microphones, shaped (mic, frame, bin).
        output: The binaural STFT that the method gives, shaped (ear, frame, bin).
        reference: The STFT of what the ears heard, in the same shape.
        angles_deg: The true azimuth and elevation of the loudest talker.
        has_talker: 1, or 0 for a scene of noise alone, whose `angles_deg` mean nothing.

    Example:
        >>> import fovbsm_jax as fb
        >>> def my_loss(outcome: fb.Outcome):
        ...     frequencies_hz = outcome.rig.frequencies_hz
        ...     return fb.nmse_db(outcome.output, outcome.reference, frequencies_hz).mean()
    """

    method: Any
    rig: Rig
    estimate: Estimate
    filters: Filters
    spectra: Spectra
    output: Complex[Array, "ear frame bin"]
    reference: Complex[Array, "ear frame bin"]
    angles_deg: Float[Array, "2"]
    has_talker: Float[Array, ""]


Loss = Callable[[Outcome], ArrayLike | Mapping[str, ArrayLike]]
"""A user's loss for one scene: a number, or named terms, which are added unless one is "loss"."""


def plan_output(plan: Plan, spectra: Spectra) -> Complex[Array, "ear frame bin"]:
    """The binaural STFT. Its first `HISTORY` frames have the steady filters' output alone."""
    output = apply_filters(plan.filters, spectra)
    if plan.variation is None:
        return output
    varied: Any = plan.variation(spectra)
    later = output[:, HISTORY:]
    later = (
        later * varied[1][None, :, None] + varied[0]
        if isinstance(varied, tuple)
        else later + varied
    )
    return jnp.concatenate([output[:, :HISTORY], later], 1)


class Learning(abc.ABC):
    """How one kind of method learns.

    A context is a pytree of whatever the method computes once for a rig. `summarise`, `losses`
    and `attempt` are traced by `jax.jit`, with the rig and the context as arguments.
    """

    one_array = False
    """Whether the trained weights fit only the array that they were trained with."""
    summary_version: str | None = None
    """Keys the cache of summaries: change it whenever `summarise` changes. None if it has none."""

    @abc.abstractmethod
    def build(self, seed: int, dtype: Any = None) -> nnx.Module:
        """The module with its first weights. `dtype` is that of its arithmetic."""

    def outline(self, dtype: Any = None) -> nnx.Module:
        """The module, to be filled by `with_weights`. Its parameters may be mere shapes."""
        return nnx.eval_shape(lambda: self.build(0, dtype))

    def context(self, rig: Rig) -> Any:
        """The work that depends on the rig alone."""
        return None

    def summarise(self, rig: Rig, context: Any, spectra: Spectra) -> Any:
        """What the module reads of one recording. No weight enters, so it can be cached."""
        return None

    def reduce(self, rig: Rig, context: Any) -> tuple[Rig, Any]:
        """Both without what only `summarise` needs.

        Devices share one compiled step if these, and their summaries, have the same shapes.
        """
        return rig, context

    @abc.abstractmethod
    def losses(self, module: Any, rig: Rig, context: Any, batch: Batch) -> Terms:
        """The method's own terms for a batch that has its summaries, unweighted."""

    def doa_losses(self, module: Any, batch: Batch) -> Terms:
        """The terms of the recipe's `doa_only_epochs`, in which nothing is solved."""
        raise NotImplementedError

    @abc.abstractmethod
    def attempt(self, module: Any, rig: Rig, context: Any, scene: Batch) -> tuple[Estimate, Plan]:
        """What the module makes of one row of a batch. A user's loss is taken on this."""

    def output(self, module: Any, rig: Rig, context: Any, scene: Batch, plan: Plan) -> Spectra:
        """The binaural STFT of one row of a batch, for which `attempt` gave this plan."""
        return plan_output(plan, stft(scene.microphones, rig.hop))

    def losses_by(self, loss: Loss, module: Any, rig: Rig, context: Any, batch: Batch) -> Terms:
        """The terms of a user's loss, with their total."""

        def one_scene(scene: Batch) -> Terms:
            estimate, plan = self.attempt(module, rig, context, scene)
            spectra = stft(scene.microphones, rig.hop)
            output = self.output(module, rig, context, scene, plan)
            reference = stft(scene.ears, rig.hop)
            signals, truth = (spectra, output, reference), (scene.angles_deg, scene.has_talker)
            return _as_terms(loss(Outcome(module, rig, estimate, plan.filters, *signals, *truth)))

        return jax.vmap(one_scene)(batch)


def _as_terms(result: Any) -> Terms:
    named = dict(result) if isinstance(result, Mapping) and result else {"loss": result}
    for name, value in named.items():
        if not isinstance(name, str) or name in ("steps", "skipped"):
            raise InputError(f"loss returned a term named {name!r}. Give it another name.")
        if not isinstance(value, jax.Array | np.ndarray | np.number | int | float | complex):
            found = f"a {type(value).__name__}"
        elif jnp.shape(value):
            found = f"the shape {jnp.shape(value)}"
        elif jnp.iscomplexobj(value):
            found = "a complex number"
        else:
            continue
        raise InputError(
            f"loss returned {found} for {name!r}. It must return one real number for a scene, "
            "such as a mean, or a dict of them."
        )
    terms = {name: jnp.asarray(value, float) for name, value in named.items()}
    return {"loss": jnp.asarray(sum(terms.values()))} | terms
