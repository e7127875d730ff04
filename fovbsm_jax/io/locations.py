"""Where a run or a data set is kept: in a local folder, or in a bucket.

Buckets are reached through `etils.epath`, as Orbax reaches them. Everything else is local.
"""

import importlib.util
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.paths import StrPath, split_address

if TYPE_CHECKING:
    from etils import epath

Location: TypeAlias = "Path | epath.Path"

# The schemes that both epath and Orbax's TensorStore serve, and the package that epath needs.
_DRIVERS = {"gs": "gcsfs", "s3": "s3fs"}


def as_location(path: StrPath) -> Location:
    """A user's run or data set as an absolute `Path`, or an `epath.Path` if it is in a bucket.

    Nothing is opened. `gs:/bucket`, as pathlib leaves an address, counts as `gs://bucket`.
    """
    if not (address := split_address(path)):
        return Path(path).absolute()
    scheme, rest = address
    if scheme not in _DRIVERS or not rest:
        raise InputError(
            f"{scheme}://{rest}: a run or a data set cannot be kept at this address. "
            "Give a local folder, gs://BUCKET/FOLDER or s3://BUCKET/FOLDER."
        )
    if not importlib.util.find_spec(driver := _DRIVERS[scheme]):
        raise InputError(
            f"{scheme}://{rest}: such buckets need {driver}. Run `pip install {driver}`."
        )
    from etils import epath

    return epath.Path(f"{scheme}://{rest}")


def in_bucket(path: StrPath) -> bool:
    """Whether `path` is an `epath.Path` in a bucket. An address as mere text is not."""
    if isinstance(path, str | Path) or not split_address(path):
        return False
    from etils import epath

    return isinstance(path, epath.Path)


@contextmanager
def local_copy(path: Location) -> Iterator[Path]:
    """Yield a local file as it is, or a temporary copy of a bucket's file."""
    if not in_bucket(path):
        yield Path(path)
        return
    with tempfile.TemporaryDirectory(prefix="fovbsm-") as folder:
        copy = Path(folder, path.name)
        with path.open("rb") as source, copy.open("wb") as target:
            shutil.copyfileobj(source, target)
        yield copy


def upload(source: Path, target: Location) -> None:
    """Copy a local file, or each file in a local folder, to a bucket."""
    if source.is_dir():
        for name in sorted(os.listdir(source)):
            upload(source / name, target / name)
        return
    # In one call, so that an interrupt between blocks cannot close, and so publish, half a file.
    target.write_bytes(source.read_bytes())
