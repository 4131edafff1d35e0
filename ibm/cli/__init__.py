"""The ``ibm`` command."""

import gc
import os
import sys
from typing import NoReturn


def main() -> NoReturn:
    try:
        from .application import execute

        status = execute(sys.argv[1:])
    except KeyboardInterrupt:
        status = 130
    if status == 130:
        os._exit(status)  # a thread may be deep in the compiler, and what is worth keeping has been written
    gc.freeze()  # spares a last search through every object of the libraries
    sys.exit(status)
