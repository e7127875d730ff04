"""Text files in the encodings that editors and spreadsheets save."""

import codecs
import difflib
import re
import warnings
from collections.abc import Iterable

from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.limits import MAX_TEXT_BYTES, check_count
from fovbsm_jax.io.paths import StrPath, readable_file

# The mark of little-endian UTF-32 starts with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class NotTextError(InputError):
    """A file that should be text is binary."""


def read_text(path: StrPath, most_bytes: int = MAX_TEXT_BYTES) -> str:
    """The text of a UTF-8, UTF-16, UTF-32 or Windows-1252 file, with every line end as "\\n"."""
    path = readable_file(path)
    check_count(path, path.stat().st_size, most_bytes, "bytes", "Is it the right file?")
    data = path.read_bytes()
    if data.startswith(_WORKBOOK_SIGNATURES):
        raise NotTextError(f"{path}: this is a workbook or an archive, not text. Save it as CSV.")
    try:
        text, guessed = data.decode(_encoding(data)), False
    except UnicodeDecodeError:
        text, guessed = data.decode("cp1252", errors="replace"), True
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if re.search(r"[\x00-\x08]", text):
        raise NotTextError(f"{path}: this is not a text file, or it is damaged. Save it as UTF-8.")
    if guessed:
        warnings.warn(
            f"{path}: not UTF-8, so read as Windows-1252. If letters look wrong, save it as UTF-8.",
            InputWarning,
            stacklevel=2,
        )
    return re.sub(r"\r\r\n|\r\n?", "\n", text)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence offering the choice nearest to a misspelt `word`, or listing them all."""
    choices = list(choices)
    near = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(choices)}."


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 of Latin text has a zero in every other byte.
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if data[offset::2].count(0) > len(data) / 4:
            return encoding
    return "utf-8"
