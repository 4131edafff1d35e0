"""Run generated scenarios, and say what is wrong with the results. Only the public interface of ``ibm`` is used.

``python -m generated.judges STRUCTURE SETTING``, run in ``tests``, prints one scenario. With ``--judge`` it is run too.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from generated.exact_reference import follow
from generated.restatements import in_other_units, rewording_of
from generated.settings import SETTINGS, STRUCTURES, generate
from generated.structures import family_of
from scipy import stats

import ibm

# A right engine fails the whole set with at most this chance. No scenario makes more than 40 statistical tests.
FALSE_ALARM = 1e-3
LEAST_P = FALSE_ALARM / (STRUCTURES * SETTINGS * 40)
REPLICATES = 200
POISSON = ["sighting", "meeting", "rod_caught"]
SIZE_ERROR = 3e-7  # biomass cubes a length, which is good to 1e-7
STEP_ERROR = 5e-3
CROSSING_ERROR = 1e-5  # a ledger holds ages at crossings, whose error is that of a size over its rate of growth


def simulate(scenario, family, seed):
    """The censuses. ``attrs["warned"]`` says whether the run warned of its step."""
    replicates = REPLICATES if family == "chance" else 1
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        census = ibm.run(scenario, replicates=replicates, seed=seed, workers=1).census
    if "sighting_rest" in census:
        census = census.assign(sighting=census.sighting + census.sighting_rest)
    census = census.drop(columns=["replicate"]).astype(float)
    census.attrs["warned"] = any("step" in str(warning.message) for warning in caught)
    return census


def _tolerance(column, family, warned):
    if column not in ("biomass", "ledger", "diaries"):
        return 1e-9
    if family == "feedback":
        return np.inf if warned else STEP_ERROR
    return CROSSING_ERROR if family == "sizes" and column != "biomass" else SIZE_ERROR


def _differences(found, expected, family, *, slack=1):
    if len(found) != len(expected):
        return [f"{len(found)} censuses, expected {len(expected)}"]
    faults, warned = [], found.attrs["warned"] or expected.attrs.get("warned")
    for column in expected.columns.difference(["time", *POISSON], sort=False):
        ours, theirs = found[column].to_numpy(), expected[column].to_numpy()
        allowed = slack * _tolerance(column, family, warned) * np.maximum(np.abs(theirs), 1e-2)
        if (wrong := np.flatnonzero(~(np.abs(ours - theirs) <= allowed))).size:
            faults.append(f"{column} at census {wrong[0]}: {ours[wrong[0]]:.12g}, expected {theirs[wrong[0]]:.12g}")
    return faults


def against_reference(census, scenario, family):
    """The reference is given the weather that the engine drew."""
    expected = pd.DataFrame(follow(scenario, census.weather.tolist()[1:] if "weather" in census else ()))
    faults = _differences(census, expected, family)
    for column in expected.columns.intersection(POISSON):
        count, mean = census[column].iloc[-1], expected[column].iloc[-1]
        if not 2 * min(stats.poisson.cdf(count, mean), stats.poisson.sf(count - 1, mean)) > LEAST_P:
            faults.append(f"{column}: {count:.0f}, expected a Poisson count with mean {mean:.6g}")
    return faults


def _ranks(values):
    """Values that differ by no more than the integrator's error share a rank."""
    ordered = np.sort(values)
    return np.searchsorted(ordered[1:][np.diff(ordered) > 1e-6 * (1 + np.abs(ordered[1:]))], values, side="right")


def against_restatement(census, restated, family):
    """The two runs must have different seeds."""
    if family != "chance":
        faults = _differences(restated, census, family, slack=2)
        for column in census.columns.intersection(POISSON):
            first, second = (int(x[column].iloc[-1]) for x in (census, restated))
            if not 2 * stats.binom.cdf(min(first, second), first + second, 0.5) > LEAST_P:
                faults.append(f"{column}: {second}, against {first} with the same mean")
        return faults
    first, second = (x[x.time == x.time.max()] for x in (census, restated))
    faults = []
    for column in first.columns.drop("time"):
        ranks = _ranks(np.r_[first[column], second[column]])
        if ranks.any() and not stats.mannwhitneyu(ranks[: len(first)], ranks[len(first) :]).pvalue > LEAST_P:
            faults.append(f"{column}: mean {second[column].mean():.6g}, against {first[column].mean():.6g}")
    return faults


def restatement_of(structure, setting):
    """One scenario in four is restated, and every one that the reference cannot follow."""
    turn, skipped = (setting, 0) if family_of(structure) == "chance" else divmod(setting, 4)
    return None if skipped else (rewording_of(structure), in_other_units)[turn % 2]


def judge(structure, setting):
    """A report of what is wrong with one scenario, its text included, or None."""
    family, seed = family_of(structure), 2 * (structure * SETTINGS + setting)
    scenario = shown = generate(structure, setting)
    stage, restate = "against the reference", restatement_of(structure, setting)
    try:
        census = simulate(scenario, family, seed)
        faults = [] if family == "chance" else against_reference(census, scenario, family)
        if restate and not faults:
            stage, shown, seed = restate.__name__, restate(structure, setting), seed + 1
            restated = simulate(shown, family, seed)
            if "weather" in census and family != "chance":  # the weather differs with the seed
                faults = against_reference(restated, scenario, family)
            else:
                faults = against_restatement(census, restated, family)
    except ibm.RunError as error:
        faults = [f"the run stopped: {error}"]
    if not faults:
        return None
    heading = f"Scenario {structure} {setting} ({family}, seed {seed}), {stage}:"
    return "\n  ".join([heading, *faults]) + "\n\n" + ibm.Scenario(shown).to_toml()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Print one generated scenario.")
    parser.add_argument("structure", type=int)
    parser.add_argument("setting", type=int)
    parser.add_argument("--judge", action="store_true", help="run it, and print what is wrong")
    chosen = parser.parse_args()
    if chosen.judge:
        print(judge(chosen.structure, chosen.setting) or "Nothing is wrong.")
    else:
        print(ibm.Scenario(generate(chosen.structure, chosen.setting)).to_toml())
