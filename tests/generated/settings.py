"""The numbers of generated scenarios. Times and ages are whole numbers of one tick, so ties are the rule."""

import random
from fractions import Fraction

from generated.structures import Structure, family_of

STRUCTURES, SETTINGS = 50, 44
# Ticks in a year, and in a round of the seasons: a multiple of 4, so that the mean temperature falls on a tick.
CALENDARS = [(4, 4), (12, 12), (12, 12), (20, 20), (10, 8), (52, 12), (52, 52), (365, 28), (Fraction(40, 11), 4)]


def settings_of(structure):
    """A random scenario needs hundreds of replicates, so there are few of them. In all there are 2,000."""
    return range(4 if family_of(structure) == "chance" else SETTINGS)


def generate(structure, setting, *, year=1, mm=1):
    """A scenario. ``year`` and ``mm`` say how many of its units of time and length make a year and a millimetre."""
    rng = random.Random(f"setting {structure} {setting}")
    per_year, period = rng.choice(CALENDARS)
    interval = max(rng.randint(5, 12), period // 4 + 1)
    duration, opens, spacing = 4 * interval, rng.randrange(1, period - 1), rng.choice([1, 2, 3, period // 2, period])
    adult = rng.choice([spacing, 2 * spacing, period, rng.randint(1, 8)])
    first = rng.choice([0, opens, period // 4, rng.randrange(period)])
    ticks = {
        "tick": 1,
        "period": period,
        "duration": duration,
        "interval": interval,
        "opens": opens,
        "closes": rng.choice([opens + 1, rng.randint(opens + 1, period)]),
        "first": first,
        "spacing": spacing,
        "last": first + spacing * rng.randint(0, 6),
        "adult": adult,
        "old": adult + rng.choice([0, 1, spacing, period, 2 * interval, 3 * interval]),
        "date": rng.choice([first + adult, period + opens, rng.randint(0, duration)]),
    }
    for place in (0, 1):
        ticks[f"start_{place}"] = rng.choice([0, first, opens, first + adult])
        ticks[f"every_{place}"] = rng.choice([1, 3, spacing, period])
        ticks[f"age_{place}"] = rng.choice([0, adult, -first % period, rng.randint(0, adult)])
    tick = Fraction(year) / per_year
    lengths = {"mm": 1, "linf": rng.randint(300, 400), "big": rng.randint(90, 170)}
    lengths |= {"length_0": rng.randint(25, 55), "length_1": rng.randint(56, 89)}
    often = rng.uniform(0.5, 1) if family_of(structure) == "chance" else 1000
    rates = {"k": rng.uniform(1, 3), "ripening": rng.uniform(2, 8), "often": often}
    founders = rng.choice([(0, 0), (1, 0), (1, 1), (2, 1), (1, 2)])
    generations, most_broods = rng.choice([(1, 2), (2, 1), (1, 1)])
    parameters = {name: count * tick for name, count in ticks.items()}
    parameters |= {name: length * Fraction(mm) for name, length in lengths.items()}
    parameters |= {name: Fraction(round(rate * 997), 997) / (duration * tick) for name, rate in rates.items()}
    parameters |= {"founders_0": founders[0], "founders_1": founders[1], "batch": rng.choice([0, 1, 1, 1, 1, 2])}
    parameters |= {"generations": generations, "most_broods": most_broods, "year": year, "month": opens}
    parameters |= {"crowd": rng.randint(0, 5), "few": rng.randint(1, 3)}
    if family_of(structure) == "chance":  # too few settings to spend any on an empty lake
        parameters |= {"founders_0": 2, "founders_1": 1, "batch": 1}
    parameters |= {"boost": rng.choice([1.02, 1.15, 3]), "power": rng.choice([0.25, 0.5, 0.6])}

    def curve(step, points, values, interpolate):
        x = [float(index * step * tick) for index in range(points)]
        return {"x": x, "y": [rng.choice(values) for _ in x], "interpolate": interpolate}

    curves = {
        "flow": curve(1, duration + 2, [1, 2, 3], "step"),
        "warmth": curve(1, duration + 2, [0, 0.5, 0.9, 1, 1.1, 2], "linear"),
        "schedule": curve(spacing, 6, [1, 2, 3], "step"),
    }
    scenario = Structure(structure).scenario()
    scenario["curves"] = {name: entry for name, entry in curves.items() if f"{name}(" in str(scenario)}
    return scenario | {"parameters": {name: float(x) for name, x in parameters.items()}}
