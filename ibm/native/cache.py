"""Compile with numba through a disk cache that cannot go stale, finds damage, and needs no lock.

numba's own cache notices a change only in the file of the cached function, has no checksum, and keeps an index that
processes overwrite. Here each function is one file, named by a hash of all the source that it can call. It is put in
place whole, and opens with a checksum.
"""

import gc
import hashlib
import logging
import os
import pickle
import sys
import threading
import types
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import platformdirs
from numba.core import serialize, sigutils
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler, CompileResult

from .jit import OPTIONS, EntryPipeline

_RUNTIME = [file for file in sorted(Path(__file__).parent.glob("*.py")) if file.name != "cache.py"]
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_compiling = threading.RLock()


@cache
def cache_folder() -> Path:
    return Path(os.environ.get("IBM_CACHE_DIR") or platformdirs.user_cache_dir("fish-ibm", appauthor=False)).resolve()


@cache
def fingerprint(*files: Path) -> str:
    """A hash of these files, of the runtime that all compiled code calls, and of what it is compiled for."""
    machine = (sys.version, numba.__version__, llvmlite.binding.get_host_cpu_name(), numba.config.CPU_FEATURES)
    digest = hashlib.sha256(repr(machine).encode() + llvmlite.binding.get_host_cpu_features().flatten().encode())
    for file in (*_RUNTIME, *files):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:20]


class _Entry(NullCache):
    """What numba asks for a function's machine code, and hands that code to once it has compiled it."""

    def __init__(self, folder: str, name: str) -> None:
        self._name = f"{folder}/{name}-{numba.config.CPU_NAME or 'host'}.code"

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._name.encode() + content).digest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            stored = (cache_folder() / self._name).read_bytes()
        except OSError:
            return None
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        return CompileResult._rebuild(context, *pickle.loads(content)) if checksum == self._checksum(content) else None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # it holds addresses of this process
            return
        content, file = serialize.dumps(result._reduce()), cache_folder() / self._name
        unfinished = file.with_name(f"{uuid.uuid4().hex}.unfinished")
        try:
            cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
            file.parent.mkdir(exist_ok=True)
            unfinished.write_bytes(self._checksum(content) + content)
            os.replace(unfinished, file)
        except OSError as error:
            _say_unwritable(error.strerror)
        finally:
            with suppress(OSError):
                unfinished.unlink()


@cache
def _say_unwritable(cause: str) -> None:
    logging.getLogger("ibm").warning(
        f"{cache_folder()}: compiled code cannot be kept here: {cause}. The run goes on, but the next will compile "
        "again; set IBM_CACHE_DIR to use another folder."
    )


@cache
def compiled(
    function: Callable[..., Any], signature: Any, sources: tuple[Path, ...] = (), *, vector: bool = False
) -> Any:
    """A function that Python or generated code can call. ``sources`` are the files that it calls into.

    With ``vector``, it is optimised as numba usually does, which suits long loops over arrays.
    """
    pipeline = Compiler if vector else EntryPipeline
    with _compiling:
        dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, pipeline_class=pipeline, **OPTIONS)(function)
        dispatcher._cache = _Entry(fingerprint(*sources), function.__name__)
        collecting = gc.isenabled()
        gc.disable()  # searching numba's many objects for garbage takes a tenth of the time
        try:
            dispatcher.compile(signature)
        finally:
            if collecting:
                gc.enable()
        dispatcher.disable_compile()
        return dispatcher


def load_module(source: str, names: Iterable[str], signature: Any) -> dict[str, Any]:
    """Compile the named functions of generated source as C callbacks."""
    name = "ibm_model_" + hashlib.sha256((fingerprint() + source).encode()).hexdigest()[:24]
    with _compiling:
        if name in sys.modules and hasattr(sys.modules[name], "callbacks"):
            return sys.modules[name].callbacks
        module = sys.modules[name] = types.ModuleType(name)
        exec(compile(source, f"<{name}>", "exec"), module.__dict__)
        callbacks = {}
        for function in names:
            callback = CFunc(getattr(module, function), sigutils.normalize_signature(signature), {}, dict(OPTIONS))
            callback._cache = _Entry(fingerprint(), f"{name}.{function}")
            callback.compile()
            callbacks[function] = callback
        module.__dict__["callbacks"] = callbacks
        return callbacks
