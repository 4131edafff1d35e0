"""Name the formulas that make a run far slower than a plain model, and a faster way to say each."""

from collections.abc import Iterator

from ibm.compiler.dependencies import Dependencies, responses
from ibm.formula.tree import reads, truth


def slow_formulas(needs: Dependencies) -> Iterator[str]:
    for name in needs.integrated:
        yield (
            f"traits.{name}.drift is integrated fish by fish. It is much faster as a growth law, times a factor that "
            "reads only time or only age, and one that stays put between events"
        )
    summed = set() if needs.interpolated else needs.untracked.keys()
    changing = needs.counted | needs.set_by_fish
    for event in needs.timed:
        for formula in needs.effect_formulas(event):
            for name in sorted(reads(formula.tree, "shared") & summed):
                yield (
                    f"{formula.key} reads '{name}', which is added up over all fish at each such event. Have a "
                    "calendar update copy it to an environment value, and read that"
                )
        if event.when and event.per_fish:
            varying = [part for part in responses([event.when.tree]) if truth(part) is not part]
            for name in sorted(reads(varying, "shared") & changing):
                yield (
                    f"{event.when.key} is checked for the fish near its threshold each time that '{name}' changes, "
                    "which makes an event about ten times dearer. Have a calendar update copy it to an environment "
                    "value, and read that"
                )
