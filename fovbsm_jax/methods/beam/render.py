"""`beam` itself. Each point x of the microphones' STFT becomes

    y = Hŝ + C(x − Vŝ),    ŝ = (VᴴA⁻¹V + D⁻¹)⁻¹VᴴA⁻¹x,

where the columns of V and H are the array's and the ears' responses to the sources, A is a diffuse
field with noise, and C is BSM. By Woodbury's identity this is the weighted solve for sources of the
powers D, which the network sets anew at every point. For one source, ŝ is the MVDR beam times a
gate g from 0 to 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, ArrayLike, Complex, Float

from fovbsm_jax.acoustics.numerics import power
from fovbsm_jax.acoustics.shapes import check_shape
from fovbsm_jax.acoustics.stft import hop_size, split_hops
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.apply import mix
from fovbsm_jax.filters.inverse import invert
from fovbsm_jax.filters.rig import Rig, Sources
from fovbsm_jax.methods.beam.features import (
    Averager,
    Averages,
    EarPowers,
    Powers,
    amplitude_ratio,
    ear_features,
    no_averages,
    scene_features,
)
from fovbsm_jax.methods.beam.network import BeamNetwork, SceneControls
from fovbsm_jax.methods.beam.tables import (
    TUNED,
    ArrayTables,
    EarTables,
    Encoder,
    Talkers,
    array_tables,
    diagonal,
    inner_products,
    output_tables,
    talker_responses,
    times,
)

Spectra = Complex[Array, "mic frame bin"]

_NEARLY_OPEN = 0.97
"""The gates with which the sources are told apart for the network to look at."""
_MOST_RESTORED = 0.01
"""A magnitude is raised or lowered towards its expected level by 20 dB at most."""


def _mixed(shares: Float[Array, "regularisation frame bin"], values: Array) -> Array:
    return jnp.sum(jnp.expand_dims(shares, range(1, values.ndim - 2)) * values, 0)


def _source_signals(
    overlaps: Complex[Array, "source source #frame bin"],
    matches: Complex[Array, "source frame bin"],
    gates: Float[Array, "source #frame #bin"],
) -> Complex[Array, "source frame bin"]:
    """ŝ from VᴴA⁻¹V and VᴴA⁻¹x.

    With g = d / (1 + d) for d = D·vᴴA⁻¹v, each source is g times its beam on what the others leave.
    """
    own = np.eye(len(gates), dtype=bool)[..., None, None]
    scales = gates / (diagonal(overlaps) + 1e-9)
    matrices = jnp.where(own, 1, scales[:, None] * overlaps)
    inverses = invert(matrices.reshape(*matrices.shape[:2], -1)).reshape(matrices.shape)
    return times(inverses, scales * matches)


class Separated(NamedTuple):
    """A recording as sources and a rest. The ears have played no part in it."""

    sources: Complex[Array, "source frame bin"]
    rest: Spectra
    controls: SceneControls


def separate(
    network: BeamNetwork, averager: Averager, array: ArrayTables, talkers: Talkers, spectra: Spectra
) -> Separated:
    """ŝ and x − Vŝ."""
    white = times(array.whitener, spectra)
    steering = jax.vmap(times, (None, 0))(array.whitener, talkers.steering)
    overlaps = inner_products(array.inverses, steering, steering)
    matches = inner_products(array.inverses, steering, white[None])[:, :, 0]
    total = inner_products(array.inverses, white[None], white[None])[:, 0, 0].real

    responses = diagonal(overlaps) + 1e-9
    apart = _source_signals(overlaps[TUNED], matches[TUNED], _NEARLY_OPEN * talkers.presence)
    joint = times(apart, jnp.conj(matches[TUNED])).real
    powers = Powers(
        total, power(matches) / responses, joint, power(apart) * responses[TUNED], responses[TUNED]
    )
    features = scene_features(averager, array, talkers, powers)
    controls = network.scene_controls(*features, talkers.presence)

    shares = controls.shares
    sources = _source_signals(_mixed(shares, overlaps), _mixed(shares, matches), controls.gates)
    rest = spectra - times(talkers.steering.swapaxes(0, 1), sources)
    return Separated(sources, rest, controls)


def to_ears(
    network: BeamNetwork,
    averager: Averager,
    array: ArrayTables,
    ears: EarTables,
    talkers: Talkers,
    spectra: Spectra,
    separated: Separated,
) -> Complex[Array, "ear frame bin"]:
    """Hŝ + C(x − Vŝ), with a gain on each part, and its magnitude moved towards the expected one.

    Few microphones leave part of the reverberation unknown. So a linear filter's output dips and
    peaks where the ear's signal does not, and the microphones' own level can be the better guess.
    """
    sources, residual, scene = separated
    direct = times(talkers.ears.swapaxes(0, 1), sources)
    rests = times(ears.filters, residual)
    rest = _mixed(scene.shares, rests)
    level, rest_level = (mix(ears.levels, power(x)) for x in (spectra, residual))
    powers = EarPowers(
        power(direct), power(rest), power(rests), power(direct + rest), level, rest_level
    )
    controls = network.ear_controls(scene.hidden, ear_features(averager, ears, powers))

    rest_gain = controls.rest_gain * array.rest_lift[None]
    parts = jnp.stack([controls.direct_gain * direct, rest_gain * rest])
    output = parts[0] + parts[1]
    parts_level = controls.direct_gain**2 * powers.direct + rest_gain**2 * rest_level
    gain = jnp.ones_like(level)
    for share, wanted in ((controls.to_microphones, level), (controls.to_parts, parts_level)):
        gain += share * (amplitude_ratio(wanted, power(output), _MOST_RESTORED) - 1)
    return jnp.sum(gain[None] * parts, 0)  # Unlike with `gain * output`, XLA vectorises the gain.


def _window(hop: int) -> np.ndarray:
    """The root of a Hann window. Used twice, it fades each frame's filters into the next one's."""
    return np.sin(np.pi * np.arange(2 * hop) / (2 * hop))[None, None]


def analyse(hops: Float[Array, "mic hop n"]) -> Spectra:
    """The spectrum of each pair of neighbouring hops."""
    frames = jnp.concatenate([hops[:, :-1], hops[:, 1:]], -1)
    return jnp.fft.rfft(frames * jnp.asarray(_window(hops.shape[-1]), frames.dtype))


def synthesise(
    spectra: Complex[Array, "ear frame bin"], tail: Float[Array, "ear n"]
) -> tuple[Float[Array, "ear frame n"], Float[Array, "ear n"]]:
    """The first hop of each frame, by overlap-add onto the tail of those before, and a new tail."""
    hop = tail.shape[-1]
    frames = jnp.fft.irfft(spectra, 2 * hop) * jnp.asarray(_window(hop), tail.dtype)
    tails = jnp.concatenate([tail[:, None], frames[..., hop:]], 1)
    return tails[:, :-1] + frames[..., :hop], tails[:, -1]


def render_frames(
    network: BeamNetwork,
    rate_hz: int,
    array: ArrayTables,
    ears: EarTables | Encoder,
    talkers: Talkers,
    spectra: Spectra,
    averages: Averages,
) -> tuple[Complex[Array, "ear frame bin"], Averages]:
    """Any number of frames, and the averages for those that follow."""
    averager = Averager(rate_hz, jnp.asarray(network.constants.fades), averages)
    separated = separate(network, averager, array, talkers, spectra)
    if isinstance(ears, Encoder):
        direct = times(talkers.ears.swapaxes(0, 1), separated.sources)
        return direct + times(ears.tuned, separated.rest), averager.averages
    return to_ears(network, averager, array, ears, talkers, spectra, separated), averager.averages


def render_clip(
    network: BeamNetwork,
    rate_hz: int,
    array: ArrayTables,
    ears: EarTables | Encoder,
    talkers: Talkers,
    recording: Float[Array, "mic sample"],
) -> Float[Array, "ear sample"]:
    """A whole recording, after silence."""
    hop = hop_size(rate_hz)
    spectra = analyse(split_hops(recording, hop, 1, 1))
    averages = no_averages(rate_hz, len(array.inverses), len(talkers.steering), recording.dtype)
    binaural, _ = render_frames(network, rate_hz, array, ears, talkers, spectra, averages)
    hops, _ = synthesise(binaural, jnp.zeros((len(binaural), hop), recording.dtype))
    return hops.reshape(len(hops), -1)[:, hop : hop + recording.shape[1]]


def _checked(rig: Rig, sources: Sources, frames: int) -> Sources:
    if not isinstance(sources, Sources):
        raise InputError("`sources` must be fb.Sources(directions, nearness, strengths).")
    directions, nearness, strengths = sources
    layouts = "source 3", "#frame source 3"
    count = check_shape("sources.directions", directions, *layouts, frame=frames)[-2]
    if not count:
        raise InputError("`sources` is empty. For no talker, give one with the strength 0.")
    sizes = {"frame": frames, "source": count, "bin": rig.hop + 1}
    check_shape("sources.nearness", nearness, "", "#source", "#frame #source", **sizes)
    layouts = "#bin #source", "#frame #bin #source"
    check_shape("sources.strengths", strengths, "", "#source", *layouts, **sizes)
    return sources


def render_beam(
    network: nnx.Module, rig: Rig, recording: Float[ArrayLike, "mic sample"], sources: Sources
) -> Float[Array, "2 sample"]:
    """Binaural audio by `beam`, for talkers at given places. It is pure, and causal to one frame.

    It works under `jit`, `vmap` and `grad`: in the weights, the sources' places, the recording, and
    whatever the rig was made from, such as the microphones' positions and the head.

    Args:
        network: `load_model("beam").network`, or another model's.
        rig: From `prepare_rig`, and perhaps `turn_head`. With `near_field=True` the ears hear how
            near a talker is, as in a `Renderer`. Its λ is a floor under the network's.
        recording: The microphones' samples at the rig's rate, as (mic, sample).
        sources: Where the talkers are, such as `locate_sources` gives. Of a strength, only whether
            it is above 0 counts. For talkers that move, come or go, give any of the three parts a
            leading axis with one row for each frame of `stft(recording, rig.hop)`.

    Returns:
        The two ears, as (2, sample), in time with the recording. As in `convolve`, the HRTFs' bulk
        delay is left out.

    Example:
        >>> import jax
        >>> import numpy as np
        >>> import fovbsm_jax as fb
        >>> network = fb.load_model("beam").network
        >>> rig = fb.prepare_rig(fb.load_array("aria5"), fb.load_hrtf())
        >>> talker = fb.Sources(fb.unit_vector(40.0, 0.0)[None], np.array([1.0]), np.ones((1, 1)))
        >>> jax.eval_shape(fb.render_beam, network, rig, np.zeros((5, 1600)), talker).shape
        (2, 1600)
    """
    if not isinstance(network, BeamNetwork):
        raise InputError(
            f"`network` is a {type(network).__name__}. Give fb.load_model('beam').network."
        )
    _, length = check_shape("recording", recording, "mic sample", mic=rig.array.count)
    talkers = talker_responses(rig, _checked(rig, sources, frames=-(-length // rig.hop) + 1))
    array = array_tables(rig, network.constants)
    tables = array, output_tables(rig, array)
    return render_clip(
        network, rig.rate_hz, *tables, talkers, jnp.asarray(recording, rig.grid.dtype)
    )
