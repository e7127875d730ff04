"""Fetching LibriSpeech (Panayotov et al., 2015; CC BY 4.0) from OpenSLR or a mirror."""

import gzip
import logging
import re
import shutil
import tarfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath

import pooch

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import atomic_path
from fovbsm_jax.io.paths import local_path
from fovbsm_jax.io.stored import require_space

OnBytes = Callable[[int, int], None]
_OPENSLR = "https://www.openslr.org/resources/12"
# As published in md5sum.txt at that address.
_CHECKSUMS = {
    "train-clean-100": "md5:2a93770f6d5c6c964bc36631d331a522",
    "dev-clean": "md5:42e2234ba48799c1f50f24a7926300a1",
}


class _Transfer:
    """The progress bar that pooch drives. Its first call checks for room to fetch and unpack."""

    total = 0

    def __init__(self, folder: Path, progress: OnBytes) -> None:
        self._folder, self._progress, self._done = folder, progress, 0

    def update(self, count: int) -> None:
        if not self._done:
            require_space(self._folder, 2 * self.total, "the archive and its files")
        self._done += count
        if self.total:
            self._progress(min(self._done, self.total), self.total)

    def reset(self) -> None:
        """pooch calls this and `close` at the end."""

    close = reset


def _fetch(url: str, checksum: str, archive: Path, progress: OnBytes) -> None:
    transfer = _Transfer(archive.parent, progress)
    downloader = pooch.HTTPDownloader(progressbar=transfer, chunk_size=2**20, timeout=60)
    pooch.get_logger().setLevel(logging.WARNING)
    try:
        pooch.retrieve(url, checksum, archive.name, archive.parent, downloader=downloader)
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"{url}: the download failed ({error}). Try again, or give a mirror with --url."
        ) from error
    except ValueError as error:
        raise InputError(
            f"{url}: the file does not have the checksum {checksum}, so it was deleted. Try "
            "again, or check --url and --checksum."
        ) from error


def _unpack(archive: Path, folder: Path, progress: OnBytes) -> None:
    """Write the regular files, without their leading `LibriSpeech/<subset>/`."""
    size = archive.stat().st_size
    with (
        atomic_path(folder) as temporary,
        archive.open("rb") as file,
        tarfile.open(fileobj=file) as members,
    ):
        temporary.mkdir()
        for member in members:
            if member.isdir():
                continue
            name = PurePosixPath(member.name)
            if not member.isfile() or re.search(r"^/|[\\:]|(^|/)\.\.(/|$)", member.name):
                raise tarfile.TarError(f"{name} is not a plain file inside the archive's folder")
            require_space(temporary, member.size, "the unpacked files")
            inner = str(name).removeprefix("LibriSpeech/").removeprefix(f"{folder.name}/")
            (temporary / inner).parent.mkdir(parents=True, exist_ok=True)
            with (temporary / inner).open("wb") as target:
                shutil.copyfileobj(members.extractfile(member), target)  # type: ignore[arg-type]
            progress(file.tell(), size)


def download_librispeech(
    subset: str,
    parent: Path,
    url: str | None = None,
    checksum: str | None = None,
    progress: OnBytes = lambda done, total: None,
) -> Path:
    """Return the folder `parent/subset`, which is fetched, checked and unpacked if it is missing.

    `progress` counts each byte twice: when it arrives and when it is unpacked.
    """
    url = url or f"{_OPENSLR}/{subset}.tar.gz"
    checksum = (checksum or _CHECKSUMS[subset]).lower()
    if not re.fullmatch(r"md5:[0-9a-f]{32}|sha256:[0-9a-f]{64}", checksum):
        raise InputError(f"--checksum {checksum}: write md5:DIGITS or sha256:DIGITS, in full.")
    if not re.fullmatch(r"https?://\S+", url):
        raise InputError(f"--url {url}: give the archive's address, from http:// or https:// on.")
    folder, archive = local_path(parent) / subset, parent / f"{subset}.tar.gz"
    if folder.is_dir() and any(folder.iterdir()):
        return folder
    if folder.is_dir():
        folder.rmdir()
    _fetch(url, checksum, archive, lambda done, total: progress(done, 2 * total))
    try:
        _unpack(archive, folder, lambda done, total: progress(total + done, 2 * total))
    except (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError) as error:
        archive.unlink()
        cause = str(error).splitlines()[0].rstrip(":")
        raise InputError(f"{url}: cannot be unpacked: {cause}. Use another mirror.") from error
    archive.unlink()
    return folder
