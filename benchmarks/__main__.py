"""Print each benchmark as a Markdown table. Exits 1 if a result disagrees with theory."""

import argparse

from .costs import censuses, cores, memory, sizes
from .predictions import predictions
from .start_up import start_up
from .twins import twins
from .workload_times import shipped, workloads

SECTIONS = {
    section.__name__: section
    for section in (workloads, twins, shipped, predictions, cores, censuses, sizes, memory, start_up)
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--rounds", type=int, default=5, help="the median of this many is shown")
    options = parser.parse_args()
    if options.rounds < 1 or not set(options.sections) <= set(SECTIONS):
        parser.error(f"give at least one round, and sections among {', '.join(SECTIONS)}")
    for name in options.sections or SECTIONS:
        print(f"\n## {name}\n")
        for number, row in enumerate(SECTIONS[name](options.rounds)):
            print("| " + " | ".join(row) + " |" + ("\n" + "|---" * len(row) + "|") * (number == 0), flush=True)


main()
