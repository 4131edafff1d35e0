"""Scenarios whose answers are known."""

from ibm.analysis.theory import birth_death_distribution

import ibm

BIRTH_DEATH = ibm.Scenario(
    {
        "run": {"duration": 4, "census": 1, "seed": 1},
        "parameters": {"start": 5, "birth": 0.8, "death": 1.0},
        "initial": [{"count": "start"}],
        "events": {"births": {"kind": "birth", "rate": "birth"}, "deaths": {"kind": "death", "rate": "death"}},
    },
    name="birth-death",
)

LOGISTIC = ibm.Scenario(
    {
        "run": {"duration": 5, "census": 0.5, "seed": 1},
        "parameters": {"size": 6, "birth": 2.0, "death": 1.0},
        "initial": [{"count": "size"}],
        "events": {
            "births": {"kind": "birth", "rate": "birth"},
            "deaths": {"kind": "death", "rate": "death"},
            "crowding": {"kind": "death", "pair_rate": "1 / size"},
        },
    },
    name="logistic",
)


def logistic_chances(times, size, threshold=-1):
    """The master equation's distribution of abundance, held fast once it is at the threshold."""
    return birth_death_distribution(
        times,
        birth=lambda n: 2.0 * n * (n > threshold),
        death=lambda n: (n + n * (n - 1) / size) * (n > threshold),
        start=size,
        max_count=3 * size + 60,
    )


def within(table, name, truth, errors=4.0):
    """Whether the truth lies within so many standard errors, as the table's own interval gives them."""
    estimate, stretch = table[name], errors / 1.96
    low = estimate - stretch * (estimate - table[f"{name}_low"])
    high = estimate + stretch * (table[f"{name}_high"] - estimate)
    return (low - 1e-9 <= truth) & (truth <= high + 1e-9)
