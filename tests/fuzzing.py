"""Settings for the fuzz tests. FUZZ_EXAMPLES=20000 makes a long run with fresh random examples."""

import os

from hypothesis import HealthCheck, settings

_LONG = int(os.environ.get("FUZZ_EXAMPLES", 0))

fuzz = settings(
    max_examples=_LONG or 200,
    derandomize=not _LONG,
    deadline=5000 if _LONG else None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
