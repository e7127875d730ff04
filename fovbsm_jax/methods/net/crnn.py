"""FoV-BSM-Net's CRNN (the paper's Fig. 2): residual blocks, a BiGRU and three heads."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Complex, Float

from fovbsm_jax.acoustics.directions import angles_deg
from fovbsm_jax.errors import InputError
from fovbsm_jax.filters.masks import FieldOfView
from fovbsm_jax.methods.net.features import salsa_features
from fovbsm_jax.methods.net.lags import lag_channels, lag_image

BINS = 257
"""The CRNN reads the bins up to 8 kHz."""

Image = Float[Array, "time place channel"]


@dataclass(frozen=True)
class NetworkSize:
    """The sizes of a CRNN. With `lags`, `lag_image` comes before it."""

    filters: tuple[int, ...]
    gru: int
    dense: int
    lags: int = 0
    steps: int = 2
    most_lag: float = 10.0

    def check(self) -> None:
        """Raise unless a CRNN of these sizes can be built."""
        places = (self.lags or BINS) >> len(self.filters)
        sizes = (*self.filters, self.gru, self.dense // 4, self.steps, places)
        if not self.filters or min(sizes) <= 0:
            raise InputError(
                "network needs sizes above 0, a dense of 4 or more, and no more filters than its "
                f"lags (or {BINS} bins) can be halved"
            )


PRESETS = {
    "paper": NetworkSize((64, 128, 256, 512), gru=256, dense=256),
    "compact": NetworkSize((48, 48, 64), gru=64, dense=192, lags=40),
}


def input_image(spectra: Complex[Array, "mic frame bin"], size: NetworkSize) -> Image:
    """The paper's features over frames and bins, or with `size.lags` their correlations."""
    missing = max(BINS - spectra.shape[-1], 0)
    features, live = salsa_features(jnp.pad(spectra[..., :BINS], ((0, 0), (0, 0), (0, missing))))
    if size.lags:
        return lag_image(features, live, size.steps, size.lags, size.most_lag)
    return jnp.moveaxis(features, 0, -1)


class _Convolution(nnx.Module):
    """3×3, with group normalisation: a result depends on neither the batch nor its sharding."""

    def __init__(self, inputs: int, outputs: int, **options: Any) -> None:
        self.convolve = nnx.Conv(inputs, outputs, (3, 3), use_bias=False, **options)
        self.norm = nnx.GroupNorm(outputs, num_groups=1, **options)

    def __call__(self, x: Array) -> Array:
        return self.norm(self.convolve(x))


class _Block(nnx.Module):
    """A residual block, then 1×2 average pooling over frequency."""

    def __init__(self, inputs: int, outputs: int, **options: Any) -> None:
        self.first = _Convolution(inputs, outputs, **options)
        self.second = _Convolution(outputs, outputs, **options)
        self.skip = nnx.Linear(inputs, outputs, **options) if inputs != outputs else None

    def __call__(self, x: Array) -> Array:
        x = nnx.relu(self.second(nnx.relu(self.first(x))) + (self.skip(x) if self.skip else x))
        batch, frames, bins, channels = x.shape
        return x[:, :, : bins // 2 * 2].reshape(batch, frames, bins // 2, 2, channels).mean(3)


class _Gru(nnx.Module):
    """One direction of a GRU layer. The inputs of all frames are projected in one matmul."""

    def __init__(self, inputs: int, size: int, reverse: bool, **options: Any) -> None:
        self.reverse = reverse
        self.project = nnx.Linear(inputs, 3 * size, **options)
        self.recur = nnx.Linear(size, 3 * size, **options)

    def __call__(self, x: Array) -> Array:
        def advance(state: Array, driven: Array) -> tuple[Array, Array]:
            ins, held = jnp.split(driven, 3, -1), jnp.split(self.recur(state), 3, -1)
            reset, keep = nnx.sigmoid(ins[0] + held[0]), nnx.sigmoid(ins[1] + held[1])
            state = keep * state + (1 - keep) * jnp.tanh(ins[2] + reset * held[2])
            return state, state

        driven = self.project(x).swapaxes(0, 1)
        start = jnp.zeros_like(driven[0, :, : self.recur.in_features])
        return jax.lax.scan(advance, start, driven, reverse=self.reverse)[1].swapaxes(0, 1)


class FovNet(nnx.Module):
    """Predicts a field of view from a batch of STFTs. `dtype` is that of the CRNN's arithmetic."""

    def __init__(self, mics: int, size: NetworkSize, rngs: nnx.Rngs, dtype: Any = None) -> None:
        options: dict[str, Any] = {"rngs": rngs, "dtype": dtype}
        self.size = size
        channels = lag_channels(mics) if size.lags else 2 * mics - 1
        self.stem = _Convolution(channels, size.filters[0], **options)
        widths = zip(size.filters[:1] + size.filters, size.filters, strict=False)
        self.blocks = nnx.List([_Block(inputs, outputs, **options) for inputs, outputs in widths])
        flat = ((size.lags or BINS) >> len(size.filters)) * size.filters[-1]
        self.grus = nnx.List(
            [
                nnx.List([_Gru(inputs, size.gru, reverse, **options) for reverse in (False, True)])
                for inputs in (flat, 2 * size.gru)
            ]
        )
        self.shared = nnx.Linear(2 * size.gru, size.dense, **options)
        # The heads stay in float32: bfloat16 cannot resolve a direction to a degree.
        self.centre = nnx.Linear(
            size.dense, 3, kernel_init=nnx.initializers.normal(0.01), rngs=rngs
        )
        self.apertures = nnx.List(
            [
                nnx.Sequential(
                    nnx.Linear(size.dense, size.dense // 4, rngs=rngs),
                    nnx.relu,
                    nnx.Linear(size.dense // 4, 1, rngs=rngs),
                )
                for _ in range(2)
            ]
        )

    def __call__(self, spectra: Complex[Array, "batch mic frame bin"]) -> FieldOfView:
        """Bins above 8 kHz are ignored, and missing ones count as silent."""
        return self.predict(jax.vmap(self.summarise)(spectra))

    def summarise(self, spectra: Complex[Array, "mic frame bin"]) -> Image:
        """The part without parameters: one recording as the image that the CRNN reads."""
        return input_image(spectra, self.size)

    def predict(self, images: Float[Array, "batch time place channel"]) -> FieldOfView:
        """The CRNN and its heads."""
        x = nnx.relu(self.stem(images))
        for block in self.blocks:
            x = block(x)
        x = x.reshape(*x.shape[:2], -1)
        for layer in self.grus:
            x = jnp.concatenate([gru(x) for gru in layer], -1)
        embedding = nnx.relu(self.shared(x.mean(1))).astype(images.dtype)
        # Starting from the front and from a narrow view keeps the first steps in useful territory.
        centre = self.centre(embedding) + jnp.array([[1.0, 0, 0]])
        across, up = (nnx.sigmoid(head(embedding)[:, 0] - 1) for head in self.apertures)
        return FieldOfView(*angles_deg(centre), 180 * across, 90 * up)
