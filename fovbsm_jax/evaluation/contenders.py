"""The methods under comparison, each as a function from a scene to its rendering."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from fovbsm_jax.errors import InputError
from fovbsm_jax.evaluation.baselines import Oracle, SrpPhat
from fovbsm_jax.evaluation.paper import MEAN_APERTURE_DEG
from fovbsm_jax.filters.masks import FieldOfView
from fovbsm_jax.filters.rig import Rig
from fovbsm_jax.io.text import suggestion
from fovbsm_jax.methods.model import Model
from fovbsm_jax.methods.model_files import fits_array, load_model
from fovbsm_jax.rendering.live import StreamRenderer
from fovbsm_jax.rendering.offline import Renderer, Rendering
from fovbsm_jax.rendering.reports import Segment
from fovbsm_jax.simulation.dataset import Example

DESCRIPTIONS = {
    "bsm": "The paper's BSM: all directions alike.",
    "fov": "The paper's FoV-BSM: a fixed field of view to the front.",
    "net": "The paper's FoV-BSM-Net: a field of view predicted from the recording.",
    "net-fixed-aperture": "The centre that net predicts, with fixed apertures.",
    "focus": "Ours: point sources over a diffuse field, with a learned stage.",
    "focus-search": "Ours: focus without its learned stage.",
    "focus-stream": "Ours: focus, run causally.",
    "srp-phat": "BSM steered by SRP-PHAT. It is told how many talkers speak.",
    "oracle": "An oracle: BSM that is told the true positions, levels and DRR.",
}
_NETWORKS = {"net": "net", "net-fixed-aperture": "net", "focus": "focus", "focus-stream": "focus"}
_POLL_HOPS = 4
Contender = Callable[[Example], Rendering]


class _FixedAperture(NamedTuple):
    """A pytree that stands in for a network."""

    network: Any
    aperture_deg: tuple[float, float]

    def __call__(self, spectra: Any) -> FieldOfView:
        azimuth, elevation = self.network(spectra)[:2]
        return FieldOfView(azimuth, elevation, *(0 * azimuth + x for x in self.aperture_deg))


def _offline(renderer: Renderer) -> Contender:
    return lambda example: renderer.render(
        example.signals.microphones, (example.scene.yaw_deg, 0, 0)
    )


def streamed(stream: StreamRenderer) -> Contender:
    """A segment holds what the stream knew at its start."""
    rate_hz, size = stream.engine.rig.rate_hz, _POLL_HOPS * stream.engine.rig.hop

    def render(example: Example) -> Rendering:
        microphones = example.signals.microphones
        stream.reset((example.scene.yaw_deg, 0, 0))
        outputs, segments, filters = [], [], []
        for start in range(0, microphones.shape[1], size):
            segments.append(Segment(start / rate_hz, (start + size) / rate_hz, *stream.heard()))
            filters.append(np.array(stream.state.plan.filters))
            outputs.append(stream.process(microphones[:, start : start + size]))
        outputs.append(stream.process(np.zeros((len(microphones), stream.latency_samples))))
        binaural = np.concatenate(outputs, 1)[:, stream.latency_samples :]
        return Rendering(binaural, segments, cast(list, filters))

    return render


@dataclasses.dataclass(frozen=True)
class LineUp:
    """Builds contenders for one rig. `models` are folders, or the shipped "net" and "focus"."""

    rig: Rig
    models: Sequence[str] = ()
    most_talkers: int = 1
    aperture_deg: tuple[float, float] = MEAN_APERTURE_DEG

    def build(
        self, methods: Sequence[str], defaults: Sequence[str]
    ) -> tuple[dict[str, Contender], list[str]]:
        """BSM and the `methods`, or else the `defaults` that suit the array; and notes on the rest.

        A method with several models appears once for each, as `method:folder`.
        """
        names = [name.strip() for item in methods for name in item.split(",") if name.strip()]
        for name in names:
            if name not in DESCRIPTIONS:
                raise InputError(f"--methods: no method '{name}'. {suggestion(name, DESCRIPTIONS)}")
        chosen, given = dict.fromkeys(["bsm", *(names or defaults)]), self._load()
        for kind in given.keys() - set(map(_NETWORKS.get, chosen)):
            raise InputError(f"--model: no chosen method uses a {kind} model. Add it to --methods.")
        contenders, notes = {}, []
        for name in chosen:
            models = given.get(_NETWORKS.get(name, ""), {"": None})
            for source, model in models.items():
                label = f"{name}:{source}" if len(models) > 1 else name
                try:
                    contenders[label] = self._contender(name, model)
                except InputError as error:
                    if names or model is not None:
                        raise
                    notes.append(f"{name} is left out: {str(error).split('. ')[0]}.")
        return contenders, notes

    def _load(self) -> dict[str, dict[str, Any]]:
        kinds: dict[str, dict[str, Any]] = {}
        for source in self.models:
            model = load_model(source)
            kinds.setdefault(model.architecture.method, {})[source] = model
        return kinds

    def _contender(self, name: str, model: Model | None) -> Contender:
        if name in ("srp-phat", "oracle"):
            return (Oracle if name == "oracle" else SrpPhat)(self.rig, self.most_talkers)
        array, hrtf, method = self.rig.array, self.rig.hrtf, _NETWORKS.get(name, name)
        if method == "net" and not fits_array(net := model or load_model("net"), array):
            raise InputError(
                f"the net model was trained for another array, {net.array_name}. Train one for "
                "this array with `fovbsm train` and give it with --model, or leave net out."
            )
        if name == "focus-stream":
            return streamed(StreamRenderer(method, array, hrtf, model=model))
        renderer = Renderer(method, array, hrtf, model=model)
        if name == "net-fixed-aperture":
            fixed = dataclasses.replace(
                renderer.engine.estimator, aperture_deg=np.array(self.aperture_deg)
            )
            renderer.engine = dataclasses.replace(renderer.engine, estimator=fixed)
        return _offline(renderer)
