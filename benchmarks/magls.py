"""What parallel MagLS costs in NMSE and saves in time, before and after fine-tuning `net`.

    python benchmarks/magls.py DATA_SET

It prints the table of `docs/training.md`. The data set is one of the recipe `paper`.
"""

import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from markdown_tables import table

import fovbsm_jax as fb
from fovbsm_jax.methods.net.method import MEAN_APERTURE_DEG
from fovbsm_jax.training.api import make_job, run_job
from fovbsm_jax.training.loop import RunControls

FORMS = ("chain", "parallel")
FINE_TUNING = {
    "train_scenes": 960,
    "validation_scenes": 64,
    "epochs": 3,
    "summaries": 1,
    "learning_rate": 1e-4,
}


def fine_tune(data: str, magls: str, folder: Path) -> tuple[fb.Model, float]:
    """The shipped `net` after a short run, and the median processor time of a step in ms."""
    ends_s = []

    def note(task: str, done: int, total: int) -> None:
        if task == "training":
            ends_s.append(time.process_time())

    job = make_job("net", data, folder / magls, keys=FINE_TUNING | {"magls": magls}, init="net")
    run = run_job(job, RunControls(cache=folder / "cache", on_progress=note))
    return run.model(), 1e3 * float(np.median(np.diff(ends_s)))


@jax.jit
def _views(networks: list, spectra: jax.Array, angles_deg: jax.Array) -> fb.FieldOfView:
    """A view on the talker, and then each network's."""
    images = networks[0].summarise(spectra)[None]
    views = [jnp.append(angles_deg, np.float32(MEAN_APERTURE_DEG))]
    views += [jnp.concatenate(network.predict(images)) for network in networks]
    return fb.FieldOfView(*jnp.stack(views, 1))


@jax.jit
def _nmse_db(rig: fb.Rig, views: fb.FieldOfView, spectra: jax.Array, ears: jax.Array) -> jax.Array:
    """That of BSM, and then of each view."""

    def score(weights: jax.Array) -> jax.Array:
        output = fb.apply_filters(fb.design_filters(rig, fb.Estimate(weights)), spectra)
        return fb.nmse_db(output, ears, rig.frequencies_hz).mean()

    masks = jax.vmap(fb.soft_mask, (0, None))(views, rig.grid)
    return jax.vmap(score)(jnp.vstack([np.ones(len(rig.grid)), masks]))


def main(data: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        tuned = {magls: fine_tune(data, magls, Path(folder)) for magls in FORMS}
    networks = [fb.load_model("net").network, *(model.network for model, _ in tuned.values())]
    scenes, stft = fb.Dataset(data, "test"), jax.jit(fb.stft)
    rigs = [fb.prepare_rig(*scenes.devices[0], magls=magls) for magls in FORMS]
    scores = []
    for index in range(len(scenes)):
        scene, signals, _ = scenes.aligned(index)
        spectra, ears = stft(np.array(signals.microphones)), stft(np.array(signals.ears))
        talker = scene.talkers[0]
        views = _views(networks, spectra, np.float32([talker.azimuth_deg, talker.elevation_deg]))
        scores.append([np.asarray(_nmse_db(rig, views, spectra, ears)) for rig in rigs])
    nmse_db = np.mean(scores, 0)
    names = ["BSM", "A view on the talker (an oracle)", "The shipped `net`"]
    names += [f'`net`, fine-tuned with `"{magls}"`' for magls in FORMS]
    gains_db = zip(names, (nmse_db[0, 0] - nmse_db).T, strict=True)
    ild_db = (model.training["best"]["validation_ild"] for model, _ in tuned.values())
    rows = [
        *([name, *(f"{x:z.2f} dB" for x in gains)] for name, gains in gains_db),
        ["ILD error for the talker, fine-tuned", *(f"{x:.1f} dB" for x in ild_db)],
        ["A step of the fine-tuning", *(f"{ms:.0f} ms" for _, ms in tuned.values())],
    ]
    print(table(["Measure", *(f'`"{magls}"`' for magls in FORMS)], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
