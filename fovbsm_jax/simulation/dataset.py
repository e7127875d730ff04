"""A stored data set: its files, which `docs/formats.md` describes, read one scene at a time."""

import dataclasses
import functools
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fovbsm_jax.acoustics.arrays import MicrophoneArray
from fovbsm_jax.acoustics.responses import Responses
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import atomic_path, write_json
from fovbsm_jax.io.paths import Location, StrPath, as_location, split_address
from fovbsm_jax.io.recipes import recipe_from_dict
from fovbsm_jax.io.stored import load_acoustics, read_array, read_header, same_signature, signature
from fovbsm_jax.simulation.description import Example, Fault, Scene, Signals, Talker, Wearer
from fovbsm_jax.simulation.pool import Device
from fovbsm_jax.simulation.recipe import RATE_HZ as RATE_HZ, DatasetRecipe
from fovbsm_jax.simulation.rooms import Room

# The files, in a folder or a bucket.

FORMAT_VERSION = 2
HEADER = "dataset.json"
ACOUSTICS = "acoustics.npz"
_SUFFIXES = (".npy", ".json")
_DRY = ".dry.npy"
"""What the talkers played. Data sets of releases up to 0.2.0 do not have it."""


def dataset_folder(folder: StrPath) -> Location:
    """A bucket's address, or a local path as the user wrote it, which messages then repeat."""
    return as_location(folder) if split_address(folder) else Path(folder)


def scene_path(folder: Location, split: str, index: int, suffix: str = "") -> Location:
    """Where a scene's samples (`.npy`) or description (`.json`) are."""
    return folder / f"{split}/{index:06d}{suffix}"


def device_path(folder: Location, recipe: DatasetRecipe, split: str, index: int) -> Location:
    """Where a device's array and HRTF set are."""
    return folder / "devices" / f"{split}-{index:04d}.npz" if recipe.devices else folder / ACOUSTICS


def missing_scenes(folder: Location, split: str, count: int) -> set[int]:
    """Those of the first `count` scenes that lack a file. A bucket is asked for one listing."""
    files = (folder / split).iterdir() if (folder / split).is_dir() else ()
    names = {path.name for path in files}
    return {k for k in range(count) if not all(f"{k:06d}{end}" in names for end in _SUFFIXES)}


def write_scene(
    folder: Location, split: str, index: int, example: Example, dry: np.ndarray
) -> None:
    """Write the samples and then the description, each whole or not at all."""
    scene, signals, speech = example
    with atomic_path(scene_path(folder, split, index, _DRY)) as temporary:
        np.save(temporary, dry)
    with atomic_path(scene_path(folder, split, index, ".npy")) as temporary:
        np.save(temporary, np.concatenate([signals.microphones, signals.ears]))
    record = {"scene": dataclasses.asdict(scene), "speech": speech}
    measured = {"t60_s": signals.t60_s, "drr_db": signals.drr_db}
    write_json(scene_path(folder, split, index, ".json"), record | measured)


def read_dry(folder: Location, split: str, index: int) -> np.ndarray | None:
    """The talkers' dry signals as (talker, sample), or None if the data set does not keep them."""
    path = scene_path(folder, split, index, _DRY)
    return read_array(path) if path.exists() else None


@contextmanager
def _description(folder: Location, split: str, index: int) -> Iterator[dict]:
    """A scene's JSON. What goes wrong while the scene is read is reported as damage to it."""
    try:
        yield json.loads(scene_path(folder, split, index, ".json").read_bytes())
    except (OSError, ValueError, EOFError, KeyError, TypeError) as error:
        raise InputError(
            f"{scene_path(folder, split, index)}: this scene is missing or damaged. Delete what is "
            "left of it and run the same `fovbsm simulate` again, for every shard."
        ) from error


def read_talkers(folder: Location, split: str, index: int) -> tuple[Talker, ...]:
    """A scene's talkers alone, which is far quicker than the whole scene."""
    with _description(folder, split, index) as record:
        return _talkers(record["scene"])


def _read_scene(folder: Location, split: str, index: int) -> Example:
    """The inverse of `write_scene`. Local samples are memory-mapped, and a bucket's are fetched."""
    with _description(folder, split, index) as record:
        samples = read_array(scene_path(folder, split, index, ".npy"))
        measured = tuple(record["t60_s"]), tuple(record["drr_db"])
        signals = Signals(samples[:-2], samples[-2:], *measured)
        return Example(_scene(record["scene"]), signals, tuple(record["speech"]))


def _tuples(value: Sequence) -> tuple:
    return tuple(_tuples(item) if isinstance(item, list) else item for item in value)


def _fields(record: dict) -> dict:
    """A dataclass's fields from JSON, which has turned its tuples into lists."""
    return {key: _tuples(x) if isinstance(x, list) else x for key, x in dict(record).items()}


def _talkers(record: dict) -> tuple[Talker, ...]:
    return tuple(Talker(**_fields(talker)) for talker in record["talkers"])


def _scene(record: dict) -> Scene:
    """Keys that version 1 lacks keep their defaults."""
    built: dict = {
        "room": Room(**_fields(record["room"])),
        "talkers": _talkers(record),
        "faults": tuple(Fault(**fault) for fault in record.get("faults", ())),
    }
    if wearer := record.get("wearer"):
        built["wearer"] = Wearer(**_fields(wearer))
    return Scene(**record | built)


# The data set as a sequence of scenes.

_KEYS = ("array", "hrtf", "speech", "recipe")


class Dataset:
    """One split of a data set that `fovbsm simulate` wrote, as a sequence of `Example`s.

    Args:
        folder: A local folder, whose signals are memory-mapped, or a gs:// or s3:// address.
        split: "train", "validation" or "test". None takes the first that has scenes.

    Attributes:
        rate_hz: The sample rate of the scenes.
        near_field: Whether their ears hear how near a talker is.
        array: The array that recorded them. In a pool of devices it is the first one's.
        hrtf: The HRTF set of their ears, likewise.
        recipe: The keys of the recipe, as attributes.

    Example:
        A checkout has tiny data sets among its tests.

        >>> import fovbsm_jax as fb
        >>> dataset = fb.Dataset("tests/fixtures/version1/dataset", "train")
        >>> scene, signals, speech = dataset[0]
        >>> len(dataset), dataset.rate_hz, signals.microphones.shape
        (2, 16000, (3, 1600))
    """

    def __init__(self, folder: StrPath, split: str | None = "test") -> None:
        self.folder = dataset_folder(folder)
        path = self.folder / HEADER
        self.header = read_header(
            path, "data set", FORMAT_VERSION, "Make one with `fovbsm simulate`.", _KEYS
        )
        self.recipe = recipe_from_dict(self.header["recipe"], DatasetRecipe, path)
        present = self.recipe.splits
        self.split = split or present[0]
        if self.split not in present:
            raise InputError(f"{self.folder}: it has no {split} scenes, only {', '.join(present)}.")
        self.rate_hz, self.near_field = self.recipe.rate_hz, self.recipe.near_field
        self.array, self.hrtf = self._load_device(0)

    def _load_device(self, index: int) -> Device:
        return Device(*load_acoustics(device_path(self.folder, self.recipe, self.split, index)))

    @functools.cached_property
    def devices(self) -> Sequence[Device]:
        """The split's (array, hrtf) pairs, as a method is told of them. Most data sets have one."""
        others = map(self._load_device, range(1, self.recipe.device_count(self.split)))
        return (Device(self.array, self.hrtf), *others)

    def device_index(self, index: int) -> int:
        """Which device recorded a scene.

        Args:
            index: The scene's number.

        Returns:
            The device's place in `devices`.

        Example:
            >>> import fovbsm_jax as fb
            >>> dataset = fb.Dataset("tests/fixtures/version2/dataset")
            >>> array, hrtf = dataset.devices[dataset.device_index(1)]
            >>> array.count == len(dataset[1].signals.microphones)
            True
        """
        return range(len(self))[index] % self.recipe.device_count(self.split)

    def __len__(self) -> int:
        return getattr(self.recipe, self.split)

    def __getitem__(self, index: int) -> Example:
        return _read_scene(self.folder, self.split, range(len(self))[index])

    def require_complete(self) -> None:
        """Check that every scene of the split has been generated.

        Raises:
            InputError: If some are missing, as after an interrupted run or a single shard.

        Example:
            >>> import fovbsm_jax as fb
            >>> fb.Dataset("tests/fixtures/version1/dataset").require_complete()
        """
        if missing := len(missing_scenes(self.folder, self.split, len(self))):
            raise InputError(
                f"{self.folder}: {missing} of {len(self)} {self.split} scenes are missing. Run the "
                "same `fovbsm simulate` again, for every shard."
            )

    def require_device(self, array: MicrophoneArray | None, hrtf: Responses | None) -> None:
        """Check that the scenes were simulated with this array and this HRTF set.

        Args:
            array: An array, or None not to check it.
            hrtf: An HRTF set, or None not to check it.

        Raises:
            InputError: If either differs, or is given for a pool of devices.

        Example:
            >>> import fovbsm_jax as fb
            >>> dataset = fb.Dataset("tests/fixtures/version1/dataset")
            >>> dataset.require_device(dataset.array, None)
        """
        for option, given, stored in (("--array", array, self.array), ("--hrtf", hrtf, self.hrtf)):
            if given is not None and self.recipe.devices:
                raise InputError(
                    f"{self.folder}: its scenes have devices of their own. Leave out {option}."
                )
            if given is not None and not same_signature(signature(given), signature(stored)):
                raise InputError(
                    f"{self.folder}: it was simulated with another {option} "
                    f"({self.header[option[2:]]}). Run `fovbsm simulate` with yours first."
                )

    def aligned(self, index: int) -> Example:
        """A scene as filters are designed for it, without the HRTFs' bulk delay in its ears.

        Args:
            index: The scene's number.

        Returns:
            The scene, with its ears moved earlier and padded with zeros to the same length.

        Example:
            >>> import fovbsm_jax as fb
            >>> fb.Dataset("tests/fixtures/version1/dataset").aligned(0).signals.ears.shape
            (2, 1600)
        """
        example = self[index]
        if not (bulk := round(self.hrtf.bulk_delay_s * self.rate_hz)):
            return example
        ears = np.pad(example.signals.ears[:, bulk:], ((0, 0), (0, bulk)))
        return example._replace(signals=example.signals._replace(ears=ears))
