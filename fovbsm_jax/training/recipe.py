"""A training run's settings. The defaults are the paper's."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.recipes import load_recipe
from fovbsm_jax.methods.net.crnn import BINS, PRESETS, NetworkSize

_NAMED = {path.stem: path for path in Path(__file__).parents[1].glob("methods/*/recipes/*.toml")}


@dataclass(frozen=True)
class LossWeights:
    """Eq. 24: doa·L_DOA + cues·(ild·L_ILD + itd·L_ITD) + nmse·L_NMSE."""

    doa: float = 0.01
    cues: float = 0.6
    ild: float = 1.0
    itd: float = 3.0
    nmse: float = 0.2
    steady: float = 0.0
    """For `focus`: the weight of the NMSE of its filters without their frame-by-frame part."""
    output_ild: float = 0.0
    """For `focus`: the weight of the ILD error of its whole output, reverberation included."""


@dataclass(frozen=True)
class TrainingRecipe:
    """`docs/training.md` explains each key."""

    method: Literal["net", "focus"] = "net"
    preset: Literal["paper", "compact"] = "paper"
    network: NetworkSize | None = None
    seed: int = 0
    batch_size: int = 32
    epochs: int = 60
    patience: int = 10
    learning_rate: float = 1e-3
    schedule: Literal["constant", "cosine"] = "constant"
    weight_decay: float = 1e-6
    clip_norm: float | None = None
    bfloat16: bool = False
    crop_s: float | None = None
    summaries: int = 0
    doa_only_epochs: int = 0
    validation_scenes: int | None = None
    loss: LossWeights = LossWeights()

    @property
    def size(self) -> NetworkSize:
        """The CRNN's sizes: those under `network`, or else the preset's."""
        return self.network or PRESETS[self.preset]

    def __post_init__(self) -> None:
        positive = "batch_size epochs patience learning_rate clip_norm crop_s validation_scenes"
        for name in positive.split():
            if (value := getattr(self, name)) is not None and not value > 0:
                raise InputError(f"{name} is {value}; it must be above 0")
        others = {
            name: getattr(self, name)
            for name in ("seed", "weight_decay", "summaries", "doa_only_epochs")
        }
        for name, value in (others | vars(self.loss)).items():
            if value < 0:
                raise InputError(f"{name} is {value}; it must not be negative")
        size = self.size
        places = (size.lags or BINS) >> len(size.filters)
        if not (
            size.filters and min(*size.filters, size.gru, size.dense // 4, size.steps, places) > 0
        ):
            raise InputError(
                "network needs sizes above 0, a dense of 4 or more, and no more filters than its "
                f"lags (or {BINS} bins) can be halved"
            )
        if self.summaries and self.method == "net" and not size.lags:
            raise InputError(
                "a network without lags has too large an input to cache; set summaries = 0"
            )
        if self.method == "focus" and self.doa_only_epochs:
            raise InputError("doa_only_epochs concerns the method 'net' alone; remove it")


def load_training_recipe(name_or_path: str | Path) -> TrainingRecipe:
    """A named recipe, or a TOML file."""
    names = sorted(_NAMED)
    if name_or_path in names:
        return load_recipe(_NAMED[str(name_or_path)], TrainingRecipe)
    if not Path(name_or_path).exists():
        raise InputError(
            f"{name_or_path}: no such recipe. Give a file or one of {', '.join(names)}."
        )
    return load_recipe(name_or_path, TrainingRecipe)
