"""Tracking for methods that have none of their own: `estimate` on windows of the sound."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int

from fovbsm_jax.acoustics.stft import analyse
from fovbsm_jax.compiling import stored_jit
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.rig import Estimate, Rig, Sources
from fovbsm_jax.methods.interface import (
    CHUNK,
    PAUSE_RATIO,
    PERIOD,
    Heard,
    Hops,
    Moment,
    Spectra,
    Stretch,
    check_shapes,
    check_values,
)

if TYPE_CHECKING:
    from fovbsm_jax.methods.engine import Adapter

_CLIP = 12 * CHUNK
"""Hops. A recording of up to 3 s gets one estimate, as in the paper."""
_WINDOW = _CLIP // 2
"""Hops. Longer recordings get one every 1.5 s, and a stream remembers as much."""
_STREAM_INTERVAL = 4 * PERIOD
"""Hops between a stream's estimates: 256 ms."""


class Recent(NamedTuple):
    """A stream's last frames of sound, in a ring, and what the method last made of them."""

    spectra: Complex[Array, "mic frame bin"]
    frames: Int[Array, ""]
    """How many have been stored so far."""
    details: Any
    estimates: Int[Array, ""]


def _silence(rig: Rig) -> Spectra:
    return jnp.zeros((rig.array.count, _WINDOW, rig.hop + 1), rig.design.whitener.dtype)


def _as_bsm(rig: Rig, outline: Estimate) -> Estimate:
    """An estimate with the shapes of `outline` that gives BSM's filters."""

    def filled(part: Any, value: Any) -> Any:
        return None if part is None else jnp.broadcast_to(value, part.shape).astype(part.dtype)

    sources = outline.sources
    if sources is not None:
        front, *others = sources
        sources = Sources(filled(front, jnp.eye(3)[0]), *(filled(part, 0) for part in others))
    return jax.tree.map(jnp.zeros_like, outline)._replace(
        weights=filled(outline.weights, 1),
        sources=sources,
        regularisation=filled(outline.regularisation, rig.design.regularisation),
    )


def _observe(method: "Adapter", rig: Rig, spectra: Spectra) -> tuple[Estimate, Any]:
    try:
        estimate, details = method.observe(rig, spectra)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{method.name}: `estimate` runs under jax.jit, so it must use jax.numpy and not "
            f"branch on values. {str(error).splitlines()[0]}"
        ) from error
    return check_shapes(method.name, rig, estimate), details


def listens(method: "Adapter", rig: Rig) -> bool:
    """Whether the method reads the spectra at all."""
    program = jax.make_jaxpr(lambda spectra, rig: _observe(method, rig, spectra))(
        jax.eval_shape(_silence, rig), rig
    ).jaxpr
    spectra = program.invars[0]
    return any(used is spectra for step in program.eqns for used in step.invars)


@stored_jit
def _look(method: "Adapter", rig: Rig, hops: Array, frames: Array) -> tuple[Estimate, Any]:
    """The estimate for the first `frames` frames, repeated so that all windows have one shape."""
    spectra = analyse(hops)
    return _observe(method, rig, spectra[:, jnp.arange(spectra.shape[1]) % frames])


@stored_jit
def _on_silence(method: "Adapter", rig: Rig) -> tuple[Estimate, Any]:
    return _observe(method, rig, _silence(rig))


@stored_jit
def _before_sound(method: "Adapter", rig: Rig) -> tuple[Estimate, Any]:
    outline, details = jax.eval_shape(_observe, method, rig, _silence(rig))
    return _as_bsm(rig, outline), jax.tree.map(jnp.zeros_like, details)


class Unchanging(NamedTuple):
    """Tracks a method that does not listen: one estimate, from the first sample on."""

    method: "Adapter"

    def stretches(self, rig: Rig, hops: Hops, count: int) -> Iterator[Stretch]:
        estimate, details = _on_silence(self.method, rig)
        check_values(self.method.name, estimate, 0.0)
        yield Stretch(-(-count // CHUNK), estimate, *self.method.describe(details))

    def start_track(self, rig: Rig) -> tuple[Any, Estimate]:
        estimate, details = _observe(self.method, rig, _silence(rig))
        return details, estimate

    def follow(self, rig: Rig, track: Any, estimate: Any, moment: Moment) -> tuple[Any, Any, Array]:
        return track, estimate, jnp.array(False)

    def heard(self, track: Any) -> Heard:
        return self.method.describe(track)


class Windowed(NamedTuple):
    """Tracks a method that listens. Before any sound it is BSM, and through a pause it holds."""

    method: "Adapter"

    def stretches(self, rig: Rig, hops: Hops, count: int) -> Iterator[Stretch]:
        size = _CLIP if count <= _CLIP else _WINDOW
        held, active_power = None, 0.0
        for start, block in zip(range(0, count, size), hops(size), strict=False):
            filled = min(size, count - start)
            stop = -(-(start + filled) // CHUNK)
            power = float(np.mean(np.square(block[:, :filled], dtype=float)))
            if power > PAUSE_RATIO * active_power and (filled >= size // 3 or held is None):
                estimate, details = _look(self.method, rig, block, max(filled - 1, 1))
                check_values(self.method.name, estimate, start * rig.hop / rig.rate_hz)
                held, active_power = Stretch(0, estimate, *self.method.describe(details)), power
            # The reference sinks, so that a quiet talker after a loud one is followed in the end.
            active_power /= 2
            if held is None:
                yield Stretch(stop, _before_sound(self.method, rig)[0], [], [])
            else:
                yield held._replace(stop=stop)

    def start_track(self, rig: Rig) -> tuple[Recent, Estimate]:
        estimate, details = _before_sound(self.method, rig)
        none = jnp.zeros((), jnp.int32)
        return Recent(_silence(rig), none, details, none), estimate

    def follow(
        self, rig: Rig, track: Recent, estimate: Estimate, moment: Moment
    ) -> tuple[Recent, Estimate, Array]:
        slot = track.frames % _WINDOW
        newest = jnp.where(moment.sounding, moment.spectra[:, -1], track.spectra[:, slot])
        spectra, frames = track.spectra.at[:, slot].set(newest), track.frames + moment.sounding

        def look() -> tuple[Estimate, Any]:
            filled = jnp.clip(frames, 1, _WINDOW)
            oldest_first = (frames - filled + jnp.arange(_WINDOW) % filled) % _WINDOW
            return _observe(self.method, rig, spectra[:, oldest_first])

        in_turn = (moment.hops_done % _STREAM_INTERVAL < PERIOD) & (moment.phase == 1)
        due = in_turn & (frames >= _STREAM_INTERVAL)
        estimate, details = jax.lax.cond(due, look, lambda: (estimate, track.details))
        return Recent(spectra, frames, details, track.estimates + due), estimate, due

    def heard(self, track: Recent) -> Heard:
        return self.method.describe(track.details) if track.estimates else ([], [])
