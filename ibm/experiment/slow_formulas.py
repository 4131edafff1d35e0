"""Name the formulas that make a run far slower than a plain model, and a faster way to say each."""

from collections.abc import Iterator

from ibm.compiler.dependencies import Dependencies, responses
from ibm.formula.tree import reads, truth

_COPY = "If it may lag a little, have a calendar update copy it to an environment value, and read that"


def slow_formulas(needs: Dependencies) -> Iterator[str]:
    for name in needs.integrated:
        yield (
            f"traits.{name}.drift is integrated fish by fish. It is much faster as a growth law, times a factor that "
            "reads only time or only age, and one that stays put between events"
        )
    for name in needs.growth.reversing:
        yield (
            f"traits.{name}.drift may change sign with time, so each fish is bounded on its own. If fish do not "
            "shrink, write that factor as max(..., 0)"
        )
    for formula in (*needs.motions(), *(event.rate for event in needs.timed if event.rate)):
        for name in sorted(reads(formula.tree, "shared") & needs.continuous & needs.totals.keys()):
            yield (
                f"{formula.key} reads '{name}', which changes as fish grow, so every step visits every fish. {_COPY}"
            )
    summed = set() if needs.interpolated else needs.untracked.keys()
    changing = needs.counted | needs.set_by_fish
    for event in needs.timed:
        for formula in needs.effect_formulas(event):
            for name in sorted(reads(formula.tree, "shared") & summed):
                yield f"{formula.key} reads '{name}', which is added up over all fish at each such event. {_COPY}"
        if event.when and event.per_fish:
            varying = [part for part in responses([event.when.tree]) if truth(part) is not part]
            for name in sorted(reads(varying, "shared") & changing):
                yield (
                    f"{event.when.key} is checked for the fish near its threshold each time that '{name}' changes, "
                    f"which makes an event about ten times dearer. {_COPY}"
                )
