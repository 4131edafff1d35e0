"""Compile with numba through a disk cache that cannot go stale and is safe between processes.

numba notices a change only in the file of the cached function itself, and does not lock its index. So each function
gets a folder named by a hash of all the source that it can call, and is compiled or loaded under that folder's lock.
"""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
import threading
import types
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

import filelock
import llvmlite.binding
import numba
import platformdirs

from .jit import OPTIONS, EntryPipeline

_RUNTIME = [file for file in sorted(Path(__file__).parent.glob("*.py")) if file.name != "cache.py"]
_compiling = threading.RLock()


@cache
def cache_folder() -> Path:
    return Path(os.environ.get("IBM_CACHE_DIR") or platformdirs.user_cache_dir("fish-ibm", appauthor=False)).resolve()


@cache
def _private_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="fish-ibm-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _entry(*names: str) -> Path:
    """A folder in the cache or, if that cannot be written, one that lasts as long as this process."""
    try:
        cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = cache_folder().joinpath(*names)
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = _private_folder().joinpath(*names)
        folder.mkdir(parents=True, exist_ok=True)
    return folder


@cache
def fingerprint(*files: Path) -> str:
    """A hash of these files, of the runtime that all compiled code calls, and of what it is compiled for."""
    machine = (sys.version, numba.__version__, llvmlite.binding.get_host_cpu_name(), numba.config.CPU_FEATURES)
    digest = hashlib.sha256(repr(machine).encode() + llvmlite.binding.get_host_cpu_features().flatten().encode())
    for file in (*_RUNTIME, *files):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:20]


def _locked(folder: Path, build: Callable[[], Any]) -> Any:
    with _compiling, filelock.FileLock(folder / "lock"):
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder / "numba")
        try:
            try:
                return build()
            except Exception:  # a damaged entry; a fault of any other kind comes again
                shutil.rmtree(folder / "numba", ignore_errors=True)
                return build()
        finally:
            numba.config.CACHE_DIR = before


def _source_file(folder: Path, text: bytes) -> str:
    """numba caches only what it finds on disk."""
    path = folder / "model.py"
    if not path.exists() or path.read_bytes() != text:
        path.write_bytes(text)
    return str(path)


@cache
def compiled(function: Callable[..., Any], signature: Any, sources: tuple[Path, ...] = ()) -> Any:
    """A function that Python or generated code can call. ``sources`` are the files that it calls into."""
    folder = _entry(fingerprint(*sources), function.__name__)
    options = {"cache": True, "nogil": True, "no_cfunc_wrapper": True, "pipeline_class": EntryPipeline, **OPTIONS}

    def build() -> Any:
        # numba files an entry by the path of the function's source. With one in the folder, installations share it.
        code = function.__code__.replace(co_filename=_source_file(folder, b""))
        return numba.njit(signature, **options)(types.FunctionType(code, function.__globals__, function.__name__))

    return _locked(folder, build)


def load_module(source: str, names: Iterable[str], signature: Any) -> dict[str, Any]:
    """Compile the named functions of generated source as C callbacks. Only the text in memory is ever run."""
    name = "ibm_model_" + hashlib.sha256((fingerprint() + source).encode()).hexdigest()[:24]
    with _compiling:
        if name in sys.modules and hasattr(sys.modules[name], "callbacks"):
            return sys.modules[name].callbacks
        folder = _entry(fingerprint(), name)
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = str(folder / "model.py")
        exec(compile(source, module.__file__, "exec"), module.__dict__)

        def build() -> dict[str, Any]:
            _source_file(folder, source.encode())
            return {x: numba.cfunc(signature, cache=True, **OPTIONS)(getattr(module, x)) for x in names}

        module.__dict__["callbacks"] = _locked(folder, build)
        return module.callbacks
