"""Outputs that appear whole or not at all, and never in the place of an input."""

import errno
import json
import math
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.paths import Location, StrPath, as_location, in_bucket, local_path, upload

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def atomic_path(path: StrPath) -> AbstractContextManager[Path]:
    """Yield an unused local path, whose content replaces `path` if the block succeeds.

    It has the same suffix, in lower case. Missing parent folders are made, and a symbolic link
    is written through. An `epath.Path` in a bucket gets an upload: there each file appears whole,
    but a folder's files appear one by one. Any other address is refused.
    """
    return _uploaded(as_location(path)) if in_bucket(path) else _renamed(local_path(path))


@contextmanager
def _uploaded(path: Location) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="fovbsm-") as folder:
        temporary = Path(folder, f"upload{path.suffix.lower()}")
        yield temporary
        try:
            upload(temporary, path)
        except OSError as error:
            raise _unwritable(path, error) from error


@contextmanager
def _renamed(path: Path) -> Iterator[Path]:
    target = Path(os.path.realpath(path))
    suffix = path.suffix.lower()
    temporary = target.parent / f".{target.stem[:40]}.{secrets.token_hex(6)}{suffix}"
    try:
        if target.exists() and not target.is_file():
            kind = "a folder" if target.is_dir() else "a pipe or a device"
            raise InputError(f"{path}: this is {kind}. Give the path of a file to write.")
        target.parent.mkdir(parents=True, exist_ok=True)
        # Libraries report an unwritable folder obscurely, and only after the work is done.
        temporary.touch(exist_ok=False)
        temporary.unlink()
    except OSError as error:
        raise _unwritable(path, error) from error
    try:
        yield temporary
        os.replace(temporary, target)
    except OSError as error:
        if error.errno in _NO_ROOM or error.filename == str(temporary):
            raise _unwritable(path, error) from error
        raise
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
        with suppress(OSError):
            temporary.unlink()


def write_text(path: StrPath, text: str) -> None:
    """Write `text` as UTF-8, with its line ends as they are."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(text.encode("utf-8", errors="backslashreplace"))


def write_json(path: StrPath, value: Any) -> None:
    """Write strict JSON: arrays become lists, paths text, and NaN and infinities null."""
    write_text(path, json.dumps(_plain(value), indent=2, ensure_ascii=False) + "\n")


def refuse_overwrite(output: StrPath, inputs: Iterable[StrPath | None]) -> None:
    """Raise if `output` is one of `inputs` under any name. Absent inputs are passed over."""
    if not in_bucket(output):
        local_path(output)
    for source in inputs:
        with suppress(OSError):
            if source is not None and os.path.samefile(os.path.realpath(output), source):
                raise InputError(
                    f"{output}: writing here would overwrite the input {source}. "
                    "Choose another output path."
                )


def _unwritable(path: StrPath, error: OSError) -> InputError:
    blocked = isinstance(error, FileExistsError | NotADirectoryError)
    cause = "a file is in the place of its folder" if blocked else error.strerror or error
    return InputError(f"{path}: cannot be written ({cause}). Choose another output path.")


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
