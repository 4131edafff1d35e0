"""Changes to a generated scenario that must leave its law alone."""

from fractions import Fraction

from generated.settings import generate
from generated.structures import Structure


def in_other_units(structure, setting):
    """Months or days for years, and metres for millimetres. Every census column is free of units."""
    return generate(structure, setting, year=(12, 365)[(structure + setting // 8) % 2], mm=Fraction(1, 1000))


def calendar_as_condition(structure, setting):
    """Stocking is first on the calendar and follows every condition in the file, so its place in an instant stays."""
    scenario = generate(structure, setting)
    stocking = scenario["events"]["stocking"]
    del stocking["at"], stocking["every"], stocking["until"]
    stocking["when"] = "first <= time <= last and (time - first) % spacing < tick / 2"
    return scenario


def rate_split_in_two(structure, setting):
    """The judges add the two columns up."""
    scenario = generate(structure, setting)
    event = scenario["events"]["sighting"]
    scenario["events"]["sighting_rest"] = event | {"rate": f"({event['rate']}) * 2 / 3"}
    event["rate"] = f"({event['rate']}) / 3"
    return scenario


def harmless_coupling(structure, setting):
    scenario = generate(structure, setting)
    scenario["traits"]["nudges"] = {"birth": 0}
    scenario["events"]["nudge"] = {"kind": "jump", "pair_rate": "k", "set": {"other.nudges": "other.nudges + 1"}}
    return scenario


def closed_form_hidden(structure, setting):
    scenario = generate(structure, setting)
    length = scenario["traits"]["length"]
    length["drift"] = f"({length['drift']}) * (1 + nought * cos(length / linf))"
    scenario["parameters"]["nought"] = 0
    return scenario


def rewording_of(structure):
    """Each rewording is compiled anew, so a structure has just one."""
    built = Structure(structure)
    options = [calendar_as_condition, closed_form_hidden if built.family in ("clocks", "sizes") else harmless_coupling]
    options += [rate_split_in_two] * built.has_rates + [harmless_coupling] * 2 * (not built.interacting)
    return built.rng.choice(options)
