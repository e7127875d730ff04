"""How functions are compiled and run, and the cache that keeps their code between commands."""

import collections
import dataclasses
import functools
import hashlib
import importlib.metadata
import json
import os
import platform
import re
import shutil
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

import fovbsm_jax
from fovbsm_jax.errors import InputError
from fovbsm_jax.io.atomic import atomic_path
from fovbsm_jax.io.cache import cache_folder

# How rendering and the search are compiled. These options concern XLA's CPU backend alone.

_USUAL = {"xla_cpu_use_fusion_emitters": False}
"""For our many small operations on complex numbers, XLA's older emitters compile in half the
time, and their code is no slower. JAX 0.12 no longer has them."""
_HASTY = _USUAL | {"xla_backend_optimization_level": 0}
"""Compiles 2.5 times faster again, and runs about three times slower."""


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Whether this is a CPU, and this version of XLA has the option."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def compiler_options(hasty: bool = False) -> dict[str, Any]:
    """`hasty` is for a program that will run for less time than optimising it would take."""
    return {name: x for name, x in (_HASTY if hasty else _USUAL).items() if _is_known(name, x)}


with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()


def tracing() -> bool:
    """Whether the caller is inside `jit`, `grad` or the like, where options cannot be given."""
    return get_opaque_trace_state() != _NOT_TRACING


def tuned_jit(function: Callable, hasty: bool = False, **jit_options: Any) -> Callable:
    """`jax.jit` with `compiler_options`. Inside another trace it is the plain function."""

    @functools.cache
    def jitted() -> Callable:
        return jax.jit(function, compiler_options=compiler_options(hasty), **jit_options)

    return lambda *arguments: (function if tracing() else jitted())(*arguments)


# Traced and compiled functions kept on disk, so that a command's second run starts quickly.
#
# The machine code is in JAX's persistent cache. That alone is not enough: its key is the traced
# program, so every run would trace again, which takes about as long as all the rest of a short
# render (`benchmarks/commands.py` times both). So the traces are kept beside it, as StableHLO.
# Nothing is stored until `keep_compiled_code` is called, which only the command line does.

MOST_BYTES = 2**28
"""For all folders of code together. One method, array and rate take about 2 MB."""
_MOST_IDLE_S = 30 * 24 * 3600
_TRACED_UNDER = ("jax_enable_x64", "jax_default_matmul_precision")
"""The settings of JAX that change what a function's trace computes."""

_folder: Path | None = None
_compiler = ThreadPoolExecutor(3)
_hasty = ContextVar("hasty", default=False)
_on_compiling: ContextVar[Callable[[], None]] = ContextVar("on_compiling", default=lambda: None)


def _processor() -> str:
    """What decides whether machine code runs here: the instruction sets, not the host's name."""
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8", errors="replace") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.processor()


def _folder_name() -> str:
    versions = jax.__version__, jax.lib.__version__, importlib.metadata.version("flax")
    stamp = hashlib.sha256(repr((versions, platform.machine(), _processor())).encode())
    for path in sorted(Path(fovbsm_jax.__file__).parent.rglob("*.py")):
        stamp.update(path.read_bytes())
    return f"code-{stamp.hexdigest()[:16]}"


def _prune(current: Path) -> None:
    """Keep the folders that were used last, for as long as they fit."""
    folders = [
        (path == current, path.stat().st_mtime, path)
        for path in current.parent.iterdir()
        if re.fullmatch("code-[0-9a-f]{16}", path.name) and not path.is_symlink()
    ]
    room = MOST_BYTES
    for is_current, used_s, folder in sorted(folders, reverse=True):
        size = sum(path.lstat().st_size for path in folder.rglob("*"))
        if size > room or (not is_current and time.time() - used_s > _MOST_IDLE_S):
            shutil.rmtree(folder, ignore_errors=True)
        else:
            room -= size


def open_code_folder() -> Path | None:
    """The folder for this source code, JAX and processor. None unless it is the user's alone."""
    folder = cache_folder() / _folder_name()
    with suppress(OSError):  # There is no cache yet, or another process is pruning it too.
        _prune(folder)
    with suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        # Whoever can write machine code here could run it as this user.
        status = folder.stat()
        if os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
            with suppress(OSError):
                os.utime(folder)
            return folder
    return None


def keep_compiled_code() -> None:
    """Turn the caches on."""
    global _folder
    _folder = open_code_folder()
    if _folder and not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(_folder / "xla"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@contextmanager
def compiling(hasty: bool, on_compiling: Callable[[], None]) -> Iterator[None]:
    """Within this, stored functions are compiled in haste or not, and each is announced first."""
    haste, listener = _hasty.set(hasty), _on_compiling.set(on_compiling)
    try:
        yield
    finally:
        _hasty.reset(haste)
        _on_compiling.reset(listener)


def announce_compiling() -> None:
    """Tell whoever shows progress that a wait begins."""
    _on_compiling.get()()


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


def _stored_trace(path: Path, function: Callable, arguments: tuple) -> tuple[bytes, bool]:
    """The trace at `path`, and whether it was there. One that fails its checksum is made again."""
    try:
        stored = path.read_bytes()
    except OSError:
        stored = b""
    if hashlib.sha256(content := stored[32:]).digest() == stored[:32]:
        return content, True
    announce_compiling()
    content = _trace(function, arguments)
    with suppress(InputError, OSError), atomic_path(path) as temporary:
        temporary.write_bytes(hashlib.sha256(content).digest() + content)
    return content, False


class _Program:
    """A function for one set of shapes. New code is compiled in another thread."""

    def __init__(self, path: Path, function: Callable, arguments: tuple, hasty: bool) -> None:
        content, was_stored = _stored_trace(path, function, arguments)
        header, code = content.split(b"\n", 1)
        outline, exported = json.loads(header), jax.export.deserialize(bytearray(code))
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in exported.out_avals]
        self.result_shapes = _rebuild(outline, shapes)
        restored = jax.jit(
            lambda *arguments: _rebuild(outline, exported.call(*jax.tree.leaves(arguments)))
        )
        self._compile = functools.partial(
            restored.lower(*arguments).compile, compiler_options(hasty)
        )
        self._folder = path.parent
        self._compiled_before = path.with_suffix(".hasty" if hasty else ".optimised")
        self._compiling: Future | None = None
        if not (was_stored and self._compiled_before.exists()):
            if was_stored:
                announce_compiling()
            self._compiling = _compiler.submit(self._compile)

    @functools.cached_property
    def compiled(self) -> Callable:
        if self._compiling is not None:
            compiled = self._compiling.result()
            with suppress(OSError):
                self._compiled_before.touch()
            return compiled
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            compiled = self._compile()
        # JAX compiles again after a damaged entry, but never replaces it.
        if any("persistent compilation cache" in str(warning.message) for warning in caught):
            shutil.rmtree(self._folder / "xla", ignore_errors=True)
        return compiled


def _is_ours(tree: Any) -> bool:
    """Whether a pytree's code is all covered by the folder's stamp, unlike a user's method."""
    kind, _ = tree.node_data() or (tuple, None)
    ours = kind.__module__.partition(".")[0] in ("builtins", "fovbsm_jax", "flax")
    return ours and not getattr(kind, "foreign", False) and all(map(_is_ours, tree.children()))


class StoredFunction:
    """`jax.jit` of a named function or a partial of one, kept on disk if that is turned on."""

    def __init__(self, function: Callable) -> None:
        self._function, self._plain = function, tuned_jit(function)
        self._programs: dict[Any, _Program | None] = {}

    def __call__(self, *arguments: Any) -> Any:
        program = self._program(arguments)
        return (self._plain if program is None else program.compiled)(*arguments)

    def ahead(self, *arguments: Any) -> Any:
        """Begin to compile for arguments that may be mere shapes, and return the result's shapes.

        The caller can trace the next function meanwhile. None if this one is not kept on disk.
        """
        program = self._program(arguments)
        return None if program is None else program.result_shapes

    def _program(self, arguments: tuple) -> _Program | None:
        if _folder is None or tracing():
            return None
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tree, *((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
        settings = jax.default_backend(), *(getattr(jax.config, name) for name in _TRACED_UNDER)
        key = shapes, settings, (hasty := _hasty.get())
        if key not in self._programs and not _is_ours(tree):
            announce_compiling()
            self._programs[key] = None
        elif key not in self._programs:
            text = re.sub("0x[0-9a-f]+", "", repr((self._function, shapes, settings)))
            path = _folder / hashlib.sha256(text.encode()).hexdigest()[:32]
            self._programs[key] = _Program(path, self._function, arguments, hasty)
        return self._programs[key]


def stored_jit(function: Callable) -> StoredFunction:
    """The decorator for a `StoredFunction`."""
    return StoredFunction(function)


# Keeping a device busy while Python reads its earlier results.

Item = TypeVar("Item")


def running_ahead(items: Iterable[Item], count: int = 1) -> Iterator[Item]:
    """The same items, each given only once `count` later ones have been made.

    JAX starts a program and returns at once. So if making an item starts one, it runs while the
    caller works on the item before.
    """
    waiting: collections.deque[Item] = collections.deque()
    for item in items:
        waiting.append(item)
        if len(waiting) > count:
            yield waiting.popleft()
    yield from waiting
