"""Traced and compiled functions kept on disk, so that a command's second run starts quickly.

JAX's own cache spares the compiling but not the tracing, so traces are kept too, as StableHLO.
Nothing is stored until `keep_compiled_code` is called, which only the command line does.
"""

import dataclasses
import hashlib
import importlib.metadata
import json
import os
import platform
import re
import shutil
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

import fovbsm_jax
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import atomic_path
from fovbsm_jax.io.cache import cache_folder

_folder: Path | None = None


def keep_compiled_code() -> None:
    """Turn the caches on, in a folder for this machine and this exact source code."""
    global _folder
    stamp = hashlib.sha256(
        f"{platform.node()} {jax.__version__} {importlib.metadata.version('flax')}".encode()
    )
    for path in sorted(Path(fovbsm_jax.__file__).parent.rglob("*.py")):
        stamp.update(path.read_bytes())
    folder, _folder = cache_folder() / f"code-{stamp.hexdigest()[:16]}", None
    with suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        # Whoever can write machine code here could run it as this user.
        status = folder.stat()
        if os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
            _folder = folder
    if _folder and not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(folder / "xla"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _outline(value: Any, leaves: list) -> Any:
    """A result's structure as JSON. Its arrays go to `leaves`."""
    if isinstance(value, jax.Array):
        leaves.append(value)
        return {"leaf": len(leaves) - 1}
    if dataclasses.is_dataclass(value) or hasattr(value, "_asdict"):
        fields = value._asdict() if isinstance(value, tuple) else vars(value)  # type: ignore[attr-defined]
        parts = {name: _outline(part, leaves) for name, part in fields.items()}
        return {"class": [type(value).__module__, type(value).__name__], "fields": parts}
    return [_outline(part, leaves) for part in value] if isinstance(value, tuple) else value


def _rebuild(outline: Any, leaves: list) -> Any:
    if isinstance(outline, list):
        return tuple(_rebuild(part, leaves) for part in outline)
    if not isinstance(outline, dict):
        return outline
    if "leaf" in outline:
        return leaves[outline["leaf"]]
    module, name = outline["class"]
    fields = {field: _rebuild(part, leaves) for field, part in outline["fields"].items()}
    return getattr(sys.modules[module], name)(**fields)


def _trace(function: Callable, arguments: tuple) -> bytes:
    leaves, tree = jax.tree.flatten(arguments)
    outlines = []

    def flat(*leaves: Any) -> list:
        results: list = []
        outlines.append(_outline(function(*jax.tree.unflatten(tree, leaves)), results))
        return results

    code = jax.export.export(jax.jit(flat))(*leaves).serialize()
    return json.dumps(outlines[0]).encode() + b"\n" + code


def _load(path: Path, function: Callable, arguments: tuple) -> Callable:
    """The function as stored at `path`. It is traced again if the file fails its checksum."""
    try:
        stored = path.read_bytes()
    except OSError:
        stored = b""
    if hashlib.sha256(content := stored[32:]).digest() != stored[:32]:
        content = _trace(function, arguments)
        with suppress(InputError, OSError), atomic_path(path) as temporary:
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
    header, code = content.split(b"\n", 1)
    outline, exported = json.loads(header), jax.export.deserialize(bytearray(code))
    restored = jax.jit(
        lambda *arguments: _rebuild(outline, exported.call(*jax.tree.leaves(arguments)))
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        compiled = restored.lower(*arguments).compile()
    # JAX compiles again after a damaged entry, but never replaces it.
    if any("persistent compilation cache" in str(warning.message) for warning in caught):
        shutil.rmtree(path.parent / "xla", ignore_errors=True)
    return compiled


def _is_ours(tree: Any) -> bool:
    """Whether a pytree's code is all covered by the folder's stamp, unlike a user's method."""
    kind, _ = tree.node_data() or (tuple, None)
    ours = kind.__module__.partition(".")[0] in ("builtins", "fovbsm_jax", "flax")
    return ours and not getattr(kind, "foreign", False) and all(map(_is_ours, tree.children()))


def stored_jit(function: Callable) -> Callable:
    """`jax.jit` of a named function or a partial of one, kept on disk if that is turned on."""
    plain, loaded = jax.jit(function), {}

    def call(*arguments: Any) -> Any:
        if _folder is None:
            return plain(*arguments)
        leaves, tree = jax.tree.flatten(arguments)
        key = tree, *((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
        if key not in loaded and not _is_ours(tree):
            loaded[key] = plain
        elif key not in loaded:
            settings = jax.default_backend(), jax.config.values["jax_enable_x64"]
            text = re.sub("0x[0-9a-f]+", "", repr((function, key, settings)))
            loaded[key] = _load(
                _folder / hashlib.sha256(text.encode()).hexdigest()[:32], function, arguments
            )
        return loaded[key](*arguments)

    return call
