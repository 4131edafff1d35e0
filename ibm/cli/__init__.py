"""The ``ibm`` command."""

import gc
import os
import sys
from typing import NoReturn


def main() -> NoReturn:
    gc.set_threshold(50_000)  # importing the libraries makes many objects and little garbage
    try:
        from .application import execute

        status = execute(sys.argv[1:])
    except KeyboardInterrupt:
        status = 130
    if status == 130:
        os._exit(status)  # a thread may be deep in the compiler, and what is worth keeping has been written
    gc.freeze()  # spares a last search of them all
    sys.exit(status)
