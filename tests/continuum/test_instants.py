"""Ties and the order within an instant. Each scenario must give its exact answer in years, months and days."""

import math
import re
import tomllib

import pytest
from ibm.analysis.continuum import predict
from scipy import integrate


def leslie():
    """Abundance and births after 20 springs, each at 0.25, with fish that first spawn at age 2."""
    numbers, births = [0, 0, 200 * math.exp(-0.3 / 4)], 0
    for year in range(20):
        numbers[0] = 0.48 * sum(numbers[2:])
        births += numbers[0]
        numbers = [0] + [n * math.exp(-0.3 * (1 if year < 19 else 0.75)) for n in numbers]
    return {"abundance": sum(numbers), "spawn": births}


def lorenzen():
    hazard = integrate.quad(lambda a: 0.5 * (2000 * (-math.expm1(-a / 2)) ** 3) ** -0.288, 0, 2)[0]
    return {"abundance": pytest.approx(10000 * math.exp(-hazard), rel=1e-4)}


# Y is one year. Each case is: years, the scenario, the last census.
CASES = {
    "seasons on the calendar": (
        4,
        """events.a = { kind = "arrival", every = "Y/12", probability = "floor(12*(time%Y)/Y) == 4" }
        events.b = { kind = "arrival", every = "0.1*Y", probability = "0.3*Y <= time%Y < 0.6*Y" }""",
        {"a": 4, "b": 12},
    ),
    "harvest at four months": (
        3,
        """environment.ages.start = 0
        events.stock = { kind = "arrival", every = "Y/12", until = "2*Y" }
        events.harvest = { kind = "death", every = "Y/12", probability = "age>=4/12*Y", set.ages = "ages+age*12/Y" }""",
        {"ages": 96, "harvest": 24},
    ),
    "cohorts a year apart": (
        5,
        """events.r = { kind = "arrival", at = "0.3*Y", every = "Y", count = 200 }
        events.old = { kind = "death", when = "age >= 2*Y" }
        traits.n.birth = 0
        events.meet = { kind = "jump", pair_rate = "0.001/Y*(other.age-age >= Y)", set.n = "n+1" }
        events.never = { kind = "jump", pair_rate = "0.001/Y*(other.age-age > Y)", set.n = "n+1" }""",
        {"meet": 0.001 * 200 * 200 * 3.7, "never": 0},
    ),
    "many cohorts, beside fish that arrive at a rate": (
        2,
        """traits = { stocked.birth = 0, n.birth = 0 }
        events.wild = { kind = "arrival", rate = "1/Y" }
        events.r = { kind = "arrival", at = 0, every = "Y/12", traits.stocked = 1 }
        [events.meet]
        kind = "jump"
        pair_rate = "stocked*other.stocked/Y*(other.age-age >= 1.5*Y)"
        set.n = 1""",
        {"meet": sum(k * (k + 1) / 2 for k in range(7)) / 12},
    ),
    "spawning as the water warms": (
        20,
        """initial = [{ count = 200, age = "1.75*Y" }]
        events.natural = { kind = "death", rate = "0.3/Y" }
        [events.spawn]
        kind = "birth"
        when = "12-9*cos(2*pi*time/Y) >= 12 and age > 0.75*Y"
        count = 'poisson(mean=0.48*(age >= 2*Y))'""",
        leslie(),
    ),
    "spawning before death": (
        8,
        """traits.stocked.birth = 0
        events.r = { kind = "arrival", at = "0.3*Y", every = "Y", until = "5*Y", traits.stocked = 1 }
        events.s = { kind = "birth", when = "stocked and age > 2.5*Y and time%Y >= 0.3*Y and time%Y < 0.5*Y" }
        events.old = { kind = "death", when = "age >= 3*Y" }""",
        {"s": 5},
    ),
    "death before spawning": (
        5,
        """events.r = { kind = "arrival", at = "0.3*Y", every = "Y", until = "2*Y" }
        events.old = { kind = "death", when = "age > 3*Y" }
        events.s = { kind = "birth", when = "age >= 3*Y" }""",
        {"s": 0, "old": 2},
    ),
    "all fish see the state before the event": (
        2,
        """initial = [{ count = 1000, age = "uniform(low=0, high=5*Y)" }]
        events.kill = { kind = "death", when = "time >= 1.3*Y and abundance > 500" }""",
        {"abundance": 0},
    ),
    "events of fish and of the population take turns": (
        2,
        """initial = [{ count = 100, age = "0.7*Y" }]
        environment = { first.start = 0, last.start = 0, dated.start = 0 }
        events.date = { kind = "update", at = "1.3*Y", set.dated = "abundance" }
        events.before = { kind = "update", when = "time > 1.3*Y", set.first = "abundance" }
        events.spawn = { kind = "birth", when = "age > 2*Y" }
        events.after = { kind = "update", when = "time >= 1.3*Y", set.last = "abundance" }""",
        {"first": 100, "last": 200, "dated": 200},
    ),
    "true just after the census": (
        1,
        """initial = [{ count = 10, age = "Y/3" }]
        totals.old = "count(age > 4/3*Y)"
        events.total = { kind = "arrival", when = "old > 5" }
        events.fish = { kind = "birth", when = "old > 5 and age > Y" }
        events.death = { kind = "death", when = "age > 4/3*Y" }""",
        {"total": 1, "fish": 10, "death": 10, "abundance": 11},
    ),
    "true or false at one instant only": (
        3,
        """initial = [{ count = 10, age = "0.1*Y" }]
        traits.n.birth = 0
        environment.x.start = 0
        events.date = { kind = "update", when = "0.7*Y <= time%Y <= 0.7*Y", set.x = 1 }
        events.others = { kind = "update", when = "time%Y < 0.7*Y or time%Y > 0.7*Y", set.x = 2 }
        events.season = { kind = "update", when = "0.7*Y < time%Y < 0.71*Y", set.x = 3 }
        events.birthday = { kind = "jump", when = "2*Y <= age <= 2*Y", set.n = "n+1" }
        events.other_days = { kind = "jump", when = "age < 2*Y or age > 2*Y", set.n = "n+1" }
        events.yearly = { kind = "jump", when = "0.3*Y <= time%Y <= 0.3*Y", set.n = "n+1" }
        events.closed = { kind = "jump", when = "time%Y <= 0.3*Y", set.n = "n+1" }""",
        {"date": 3, "others": 1, "season": 3, "birthday": 10, "other_days": 10, "yearly": 30, "closed": 40},
    ),
    "a crossing just before the season closes": (
        1,
        """initial = [{ count = 10 }]
        traits.length = { birth = 0, drift = "1/Y" }
        events.caught = { kind = "death", when = "length >= 0.4999 and time < 0.5*Y" }""",
        {"caught": 10},
    ),
    "totals at a census": (
        2,
        """events.r = { kind = "arrival", at = 0, every = "0.1*Y" }
        traits.length.birth = "12*25.4"
        [totals]
        older = "count(age > 0.3*Y)"
        as_old = "count(age == 0.3*Y)"
        tenths = "sum(floor(10*age/Y))"
        whole = "count(age % (0.1*Y) == 0)"
        legal = 'count(length >= 304.8 and length == 304.8)'""",
        {"older": 17, "as_old": 1, "tenths": 210, "whole": 21, "legal": 21},
    ),
    "a total that jumps sets nothing off": (
        3,
        """initial = [{ count = 1000 }]
        totals.adults = "count(age > 2*Y)"
        events.stock = { kind = "arrival", when = "adults > 1200" }
        events.flee = { kind = "death", when = "adults > 1200" }""",
        {"stock": 0, "flee": 0},
    ),
    "an arrival changes what a total reads": (
        3,
        """initial = [{ count = 1000 }, { count = 10, traits.pike = 1 }]
        traits.pike.birth = 0
        environment.connected.start = 0
        totals.hunters = "sum(pike*connected)"
        events.flood = { kind = "arrival", when = "time >= Y", traits.pike = 1, set.connected = 1 }
        events.eaten = { kind = "death", rate = "0.05/Y*hunters*(1-pike)" }""",
        {"eaten": -1000 * math.expm1(-1.1)},
    ),
    "a one-day season, and a trait at its limit": (
        3,
        """initial = [{ count = 2 }]
        traits.gonad = { birth = 0, drift = "2/Y*(1+cos(2*pi*time/Y))", max = 1 }
        traits.ripe.birth = 0
        traits.n.birth = 0
        events.ripen = { kind = "jump", when = "gonad >= 1", set.ripe = 1 }
        events.spawn = { kind = "jump", when = "ripe and 100/365*Y <= time%Y < 101/365*Y", set.n = "n+1" }""",
        {"spawn": 4, "ripen": 2},
    ),
    "a short season of faster growth": (
        4,
        """traits.length = { birth = 20, drift = "0.2/Y*where(0.5*Y <= time%Y < 0.6*Y, 1.15, 1)*(1000-length)" }
        totals.size = "mean(length)"
        events.r = { kind = "arrival", at = "0.3*Y" }""",
        {"size": pytest.approx(1000 - 980 * math.exp(-0.2 * 3.76), rel=1e-6)},
    ),
    "a hazard that is infinite at birth": (
        2,
        """initial = [{ count = 10000 }]
        events.d = { kind = "death", rate = "0.5/Y*weight_at_age(age, winf=2000, k=0.5/Y)**-0.288" }""",
        lorenzen(),
    ),
}


def predicted(years, text, year=1, **options):
    data = tomllib.loads(re.sub(r"\bY\b", str(year), text))
    run = {"duration": years * year, "census": years * year}
    return predict({"run": run} | data, **{"tolerance": 0.01, "covariance": False} | options)


@pytest.mark.parametrize("year", [1, 12, 365.25])
@pytest.mark.parametrize("name", CASES)
def test_the_unit_of_time_does_not_matter(name, year):
    years, text, expected = CASES[name]
    last = predicted(years, text, year).census.iloc[-1]
    exact = {x: pytest.approx(y, rel=1e-7, abs=1e-7) if isinstance(y, int | float) else y for x, y in expected.items()}
    assert {column: last[column] for column in expected} == exact


@pytest.mark.parametrize("year", [1, 12, 365.25])
def test_a_birthday_opens_its_bin_and_its_step_of_a_curve(year):
    edges = [k / 10 * year for k in range(11)]
    text = f"""events.r = {{ kind = "arrival", at = 0, every = "0.1*Y" }}
    histograms.age.edges = {edges}
    curves.grade = {{ x = {edges}, y = {list(range(11))}, interpolate = "step" }}
    totals.grades = 'sum(grade(age))'"""
    prediction = predicted(1, text, year)
    assert prediction.histograms.query("time > 0")["count"].tolist() == pytest.approx([0] + [1] * 11)
    assert prediction.census["grades"].iloc[-1] == pytest.approx(55)


def test_a_small_difference_is_no_tie():
    text = """initial = [{ count = 1 }]
    totals = { above = "count(age > 1 - 2e-11)", short = "count(age < 1 + 2e-11)" }"""
    assert predicted(1, text).census[["above", "short"]].iloc[-1].tolist() == [1, 1]


def test_the_rewritten_differences_keep_their_slopes():
    def deviation(one):
        text = f"""initial = [{{ count = 100 }}]
        events.d = {{ kind = "death", rate = "log({one} + abundance/50) + ({one} - exp(-abundance/100))" }}"""
        return predicted(1, text, covariance=True).census["abundance_sd"].iloc[-1]

    assert deviation("1") == pytest.approx(deviation("1.000000001"), rel=1e-6)


def test_sharing_among_less_than_one_fish_is_noted():
    text = """initial = [{ count = 100 }, { count = ADULTS, traits.adult = 1 }]
    traits = { adult.birth = 0, weight = { birth = 1, drift = "where(adult, 5000/adults, 0)" } }
    totals = { adults = "count(adult == 1)", biomass = "sum(weight)" }
    events.mature = { kind = "jump", rate = "0.3*(1-adult)", set.adult = 1 }"""
    for adults, noted in ((0, True), (50, False)):
        notes = predicted(1, text.replace("ADULTS", str(adults)), tolerance=0.1).notes
        assert any("below one fish" in note for note in notes) == noted


def test_the_scatter_of_events_at_one_instant():
    text = """initial = [{ count = 100, age = 0.3 }]
    events.natural = { kind = "death", rate = 0.5 }
    events.spawn = { kind = "birth", when = "age > 1", count = "poisson(mean=2)" }
    events.old = { kind = "death", when = "age >= 1" }"""
    last, alive = predicted(1, text, covariance=True).census.iloc[-1], math.exp(-0.35)
    variance = 100 * alive * (1 - alive)
    assert last["old_sd"] ** 2 == pytest.approx(variance, rel=1e-3)
    assert last["spawn_sd"] ** 2 == pytest.approx(4 * variance + 200 * alive, rel=1e-3)
