"""What a user waits for before any fish moves."""

import os
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from .simulators import scenario_of


def _seconds(*arguments: object, cache: Path) -> float:
    started, environment = time.perf_counter(), os.environ | {"IBM_CACHE_DIR": str(cache)}
    subprocess.run(
        [sys.executable, "-m", "ibm", *map(str, arguments)],
        check=True,
        capture_output=True,
        env=environment,
        cwd=cache.parent,
    )
    return time.perf_counter() - started


def start_up(rounds: int) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def small_run(source: object, *options: str) -> float:
            out = folder / secrets.token_hex(6)
            return _seconds("run", source, "--replicates", 1, "--out", out, *options, cache=folder / "cache")

        def new_model(number: int) -> float:
            path = folder / f"new-{number}.toml"
            path.write_text(scenario_of("bass-pond", {"traits.length.birth": 41 + number}).to_toml())
            return small_run(path)

        yield ["Command", "Seconds"]
        yield ["First run ever, which compiles the loops", f"{small_run('bass-pond'):.1f}"]
        cases = {
            "`ibm --help`": lambda _: _seconds("--help", cache=folder / "cache"),
            "One replicate of bass-pond, cached": lambda _: small_run("bass-pond"),
            "The same with another parameter": lambda n: small_run("bass-pond", "--set", f"natural={0.3 + n / 100}"),
            "The same with a changed formula": new_model,
        }
        for label, case in cases.items():
            yield [label, f"{median(case(number) for number in range(min(rounds, 3))):.2f}"]
        whole = _seconds("report", "bass-pond", cache=folder / "cache")
        yield ["bass-pond with its report, on all cores", f"{whole:.1f}"]
