"""The disk cache gives the right code when it is empty, contended, damaged or cannot be written."""

import os
import subprocess
import sys

import pytest

# Compiles generated code that calls a cached runtime function, and prints what it returns.
MODEL = """
import ctypes, sys
from ibm.compiler.emit import Emitter, Routine, addresses
from ibm.formula.tree import Expr, trait

emitter = Emitter(2, ())
flow = Expr("linear_flow", (trait("x"),) * 4) + float(sys.argv[1])
emitter.add("value", Routine(value=flow), lambda leaf: "fish[0]")
kind = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, *[ctypes.c_void_p] * 5)
print(round(kind(addresses(emitter.source())["value"])(0, (ctypes.c_double * 1)(1), None, None, None, None), 4))
"""
FLOW = 4.4366  # 2 e - 1

RUN = """
import sys
from ibm.model.block import simulate_block
from ibm.spec.scenario import Scenario

scenario = Scenario({
    "run": {"duration": 1, "census": 1},
    "initial": [{"count": 1000}],
    "events": {"natural": {"kind": "death", "rate": f"{sys.argv[1]} * age"}},
})
print(simulate_block(scenario, 1, [0]).tables["census"]["abundance"][-1])
"""


# Put before a script. Permissions do not bind every user, so the system's answers are given here.
FAILING = """
import errno, fcntl, os, pathlib
def fail(*arguments, **options):
    raise OSError(errno.{0}, os.strerror(errno.{0}))
{1} = fail
"""
NO_COMPILER = """
import numba.core.compiler
numba.core.compiler.compile_extra = None
"""


def at_once(script, cache, arguments, says=""):
    environment = os.environ | {"IBM_CACHE_DIR": str(cache)}
    options = {"env": environment, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, "-c", script, str(x)], **options) for x in arguments]
    outputs = [process.communicate(timeout=900) for process in processes]
    assert [process.returncode for process in processes] == [0] * len(processes), outputs
    assert all(errors.count(says) == 1 if says else not errors for _, errors in outputs), outputs
    return [float(out) for out, _ in outputs]


def test_processes_share_an_empty_cache_and_then_survive_its_damage(tmp_path):
    assert at_once(MODEL, tmp_path, [1, 2, 1]) == pytest.approx([FLOW + 1, FLOW + 2, FLOW + 1])
    entries = sorted(path for path in tmp_path.rglob("*") if path.is_file())
    assert {path.suffix for path in entries} == {".code"}
    for number, path in enumerate(entries):
        content = path.read_bytes()
        code = content.index(b"ELF" if sys.platform == "linux" else b"")
        zeroed = content[: code + 64] + bytes(512) + content[code + 576 :]  # still a sound pickle
        path.write_bytes(content[: len(content) // 2] if number % 3 == 1 else zeroed)
    assert at_once(MODEL, tmp_path, [1]) == pytest.approx([FLOW + 1])
    assert at_once(NO_COMPILER + MODEL, tmp_path, [1]) == pytest.approx([FLOW + 1])


@pytest.mark.skipif(sys.platform == "win32", reason="has no fcntl")
def test_a_cache_needs_no_locks_and_once_warm_no_writing(tmp_path):
    assert at_once(FAILING.format("ENOLCK", "fcntl.flock") + MODEL, tmp_path, [1]) == pytest.approx([FLOW + 1])
    read_only = FAILING.format("EROFS", "os.open = os.mkdir = os.replace = pathlib.Path.write_bytes")
    assert at_once(NO_COMPILER + read_only + MODEL, tmp_path, [1]) == pytest.approx([FLOW + 1])


@pytest.mark.skipif(sys.platform == "win32", reason="has no fcntl")
def test_a_full_cache_is_named_once_and_done_without(tmp_path):
    script = FAILING.format("ENOSPC", "os.replace") + MODEL
    says = f"{tmp_path.resolve()}: compiled code cannot be kept here: No space left"
    assert at_once(script, tmp_path, [3], says) == pytest.approx([FLOW + 3])
    assert not any(path.is_file() for path in tmp_path.rglob("*"))


@pytest.mark.slow
def test_a_cache_folder_that_cannot_be_made_is_done_without(tmp_path):
    (tmp_path / "file").write_text("kept")
    assert at_once(MODEL, tmp_path / "file" / "cache", [3], "IBM_CACHE_DIR") == pytest.approx([FLOW + 3])
    assert (tmp_path / "file").read_text() == "kept"


@pytest.mark.slow
def test_processes_compile_the_whole_engine_at_once(tmp_path):
    first, second, again, third = at_once(RUN, tmp_path, [1, 4, 1, 2])
    assert first == again == at_once(RUN, tmp_path, [1])[0]
    assert [first, second, third] == pytest.approx([606.5, 135.3, 367.9], abs=62)
