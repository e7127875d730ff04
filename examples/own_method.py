"""Train a small method of your own with your own loss, score it beside `beam`, and stream with it.

python examples/own_method.py [DATA [OUT]]    # DATA is a folder that `fovbsm simulate` wrote.
"""

import sys

import jax
import jax.numpy as jnp
from flax import nnx

import fovbsm_jax as fb


class Beams(nnx.Module):
    """Weighs each direction by how well a beam that is steered there matches the recording."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.hidden = nnx.Linear(8, 16, rngs=rngs)
        self.weight = nnx.Linear(16, 1, rngs=rngs)

    def estimate(self, rig: fb.Rig, spectra: jax.Array) -> fb.Estimate:
        bins = slice(8, 136, 2)  # From 250 Hz to 4.2 kHz, in four bands of 16 bins.
        phases = spectra[..., bins] / (jnp.abs(spectra[..., bins]) + 1e-9)
        covariance = jnp.einsum("mtf,ntf->fmn", phases, phases.conj()) / phases.shape[1]
        steering = rig.array.steering(rig.frequencies_hz[bins], rig.grid)
        beams = jnp.einsum("fmq,fmn,fnq->qf", steering.conj(), covariance, steering).real
        match = beams.reshape(-1, 4, 16).mean(-1) / rig.array.count**2
        features = 5 * jnp.concatenate([match - match.mean(0), match - match.max(0)], -1)
        return fb.Estimate(weights=nnx.sigmoid(self.weight(nnx.tanh(self.hidden(features))))[:, 0])


def my_loss(outcome: fb.Outcome) -> dict[str, jax.Array]:
    """The paper's NMSE, with the bins below 4 kHz counted twice. The terms are added."""
    frequencies_hz = outcome.rig.frequencies_hz
    errors_db = fb.nmse_db(outcome.output, outcome.reference, frequencies_hz)
    return {"all": errors_db.mean(), "speech": errors_db[:, frequencies_hz < 4000].mean()}


if __name__ == "__main__":
    data = sys.argv[1] if len(sys.argv) > 1 else "data/generated/paper"
    out = sys.argv[2] if len(sys.argv) > 2 else "runs/beams"
    recipe = {"learning_rate": 0.03, "crop_s": 1.0, "train_scenes": 800, "validation_scenes": 32}
    trained = fb.train(Beams, data, out, loss=my_loss, recipe=recipe, epochs=2, batch_size=8)
    print(fb.evaluate({"beams": trained, "default": "beam"}, data, f"{out}/eval", scenes=60))

    scenes = fb.Dataset(data)
    stream = fb.StreamRenderer(fb.load_model(out, Beams), scenes.array, scenes.hrtf)
    recording = scenes[0].signals.microphones
    blocks = [stream.process(recording[:, k : k + 256]) for k in range(0, recording.shape[1], 256)]
    print(f"streamed {len(blocks)} blocks of the shape {blocks[0].shape}")
