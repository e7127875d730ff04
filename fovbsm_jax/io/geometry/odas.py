"""The microphones in a configuration of ODAS, which is written in libconfig's syntax.

Settings are `name = value;` or `name: value`. A value is a scalar, a `{ group }` of settings, or
a `( list )` or `[ array ]` of values. `@include` is not followed.
"""

import re
import warnings
from pathlib import Path
from typing import Any

from fovbsm_jax.acoustics.arrays import FreeFieldArray
from fovbsm_jax.errors import InputError, InputWarning
from fovbsm_jax.io.geometry.positions import free_field_array
from fovbsm_jax.io.limits import MAX_CHANNELS, MAX_NESTING

_TOKEN = re.compile(
    r"""\s+ | \#.* | //.* | /\*(?s:.*?)(?:\*/|\Z)
    | (?P<token> "(?:[^"\\]|\\.)*+"? | [\w*.+-]+ | . )""",
    re.VERBOSE,
)
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_WORD = re.compile(r'[\w*.+"-]')
_END = ""


def parse_odas(path: Path, text: str) -> FreeFieldArray:
    """The microphones' mean positions. Their variances and directivities are not used."""
    settings = _parse_libconfig(path, text)
    mics = _lookup(settings, "general", "mics") or _lookup(settings, "mics")
    rows_m: list[Any] = [_lookup(mic, "mu") for mic in mics] if isinstance(mics, list) else [None]
    if not all(map(_is_numbers, rows_m)):
        raise InputError(
            f"{path}: general.mics must give every microphone as {{ mu = (x, y, z); }}. Correct it."
        )
    array = free_field_array(path, rows_m)
    _mention_channels(path, settings, array.count)
    return array


def _mention_channels(path: Path, settings: dict[str, Any], mics: int) -> None:
    """ODAS counts channels from 1, and its sound card often has more than there are microphones."""
    mapped = _lookup(settings, "mapping", "map")
    if not _is_numbers(mapped) or len(mapped) != mics:
        return
    channels = [int(number) - 1 for number in mapped if 1 <= number <= MAX_CHANNELS]
    others = _lookup(settings, "raw", "nChannels") not in (None, mics)
    if len(channels) == mics and (others or channels != list(range(mics))):
        listed = ",".join(map(str, channels))
        warnings.warn(
            f"{path}: its microphones are the sound card's channels {listed}, counted from 0. "
            f"For a raw recording, pick them with --channels {listed}.",
            InputWarning,
            stacklevel=3,
        )


def _lookup(value: Any, *names: str) -> Any:
    for name in names:
        value = value.get(name) if isinstance(value, dict) else None
    return value


def _is_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, float) for item in value)


def _parse_libconfig(path: Path, text: str) -> dict[str, Any]:
    """Groups as dictionaries, lists as lists, numbers as floats, and other scalars as written."""
    return _Parser(path, text).group(_END, depth=0)


class _Parser:
    def __init__(self, path: Path, text: str) -> None:
        self._path, self._text = path, text
        self._matches = (match for match in _TOKEN.finditer(text) if match["token"])
        self._token, self._place = _END, 0
        self._take()

    def group(self, closer: str, depth: int) -> dict[str, Any]:
        settings = {}
        while not self._skip(closer):
            if self._token in settings:
                raise self._error(f"{self._token} is set twice")
            name = self._word("a setting's name")
            if not self._skip("=", ":"):
                raise self._error("= was expected")
            settings[name] = self._value(depth + 1)
            self._skip(";", ",")
        return settings

    def _value(self, depth: int) -> Any:
        if depth > MAX_NESTING:
            raise self._error(f"there are more than {MAX_NESTING} levels of nesting")
        if self._skip("{"):
            return self.group("}", depth)
        for opener, closer in ("()", "[]"):
            if self._skip(opener):
                return self._list(closer, depth)
        scalar = self._word("a value")
        while scalar.startswith('"') and self._token.startswith('"'):  # A string in several parts.
            self._take()
        return float(scalar) if _NUMBER.fullmatch(scalar) else scalar

    def _list(self, closer: str, depth: int) -> list[Any]:
        values = []
        while not self._skip(closer):
            values.append(self._value(depth + 1))
            if not self._skip(",") and self._token != closer:
                raise self._error(f"a comma or {closer} was expected")
        return values

    def _word(self, expected: str) -> str:
        if not _WORD.match(self._token):
            raise self._error(f"{expected} was expected")
        return self._take()

    def _skip(self, *tokens: str) -> bool:
        found = self._token in tokens
        if found:
            self._take()
        return found

    def _take(self) -> str:
        taken, match = self._token, next(self._matches, None)
        self._token, self._place = (match[0], match.start()) if match else (_END, len(self._text))
        return taken

    def _error(self, cause: str) -> InputError:
        line = self._text.count("\n", 0, self._place) + 1
        found = f"'{self._token[:40]}'" if self._token else "the end"
        return InputError(f"{self._path}, line {line}, at {found}: {cause}. Correct the file.")
