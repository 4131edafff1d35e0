"""Named laws. Each is a plain formula of one positional argument, ``x``, and of keywords."""

from typing import NamedTuple

from .draws import NOT_NEGATIVE, POSITIVE, Range


class Law(NamedTuple):
    keywords: dict[str, float | None]  # None: no default
    formula: str


def _law(formula: str, *required: str, **defaults: float) -> Law:
    return Law({**dict.fromkeys(required), **defaults}, formula)


# Keep the Frechet hazard from being computed as infinity over infinity at birth, and as a ratio of zeros in old age.
_FRECHET_AGE = "max(x, 1e-12)"
_FRECHET = f"max(min(coefficient * {_FRECHET_AGE}**-shape, 700), 1e-8)"

LAWS: dict[str, Law] = {
    # Growth rates, for a drift: x is the size.
    "von_bertalanffy": _law("k * (linf - x)", "linf", "k"),
    "von_bertalanffy_weight": _law("b * k * (winf**(1 / b) * x**(1 - 1 / b) - x)", "winf", "k", b=3),
    "power_growth": _law("a * x**b", "a", "b"),
    "gompertz": _law("r * x * (log(limit) - log(x))", "limit", "r"),
    "logistic_growth": _law("r * x * (1 - x / limit)", "limit", "r"),
    # Size at age: x is the age.
    "length_at_age": _law("linf * (1 - exp(-k * (x - t0)))", "linf", "k", t0=0),
    "weight_at_age": _law("winf * (1 - exp(-k * (x - t0)))**b", "winf", "k", t0=0, b=3),
    # Selectivities: x is the size.
    "logistic": _law("1 / (1 + exp((l50 - x) * (log(19) / (l95 - l50))))", "l50", "l95"),
    "knife_edge": _law("x >= at", "at"),
    "slot": _law("low <= x < high", "low", "high"),
    "trawl": _law("1 / (1 + (x / x50)**-u)", "x50", u=3),
    "gillnet": _law("exp(-(log(x / peak) / sigma)**2)", "peak", sigma=1.5),
    # Hazards: x is the age.
    "weibull": _law("coefficient * shape * x**(shape - 1)", "coefficient", "shape"),
    "two_phase_weibull": _law(
        "(natural + fishing * (x >= start)) * shape * x**(shape - 1)", "natural", "fishing", "shape", "start"
    ),
    "power_hazard": _law("adult + b * x**c", "adult", "b", "c"),
    "hyperbolic_hazard": _law("a / (1 + b * x)", "a", "b"),
    "shifted_hazard": _law("adult + b / (shift + x)", "adult", "b", "shift"),
    "beverton_holt": _law("adult / (1 - (1 - adult / newborn) * exp(-alpha * x))", "newborn", "adult", "alpha"),
    "chen_watanabe": _law("adult / (1 - (1 - adult / newborn) * exp(-adult * x))", "newborn", "adult"),
    "sparholt": _law("adult + (newborn - adult) * exp(-alpha * x)", "newborn", "adult", "alpha"),
    "gumbel": _law("exp((x - location) / scale) / scale", "location", "scale"),
    "frechet": _law(f"shape / {_FRECHET_AGE} * {_FRECHET} / (exp({_FRECHET}) - 1)", "coefficient", "shape"),
}

# What keeps a law defined, and the integral of a hazard finite. Checked where the argument is known before the run.
RANGES: dict[str, dict[str, Range]] = {
    "von_bertalanffy_weight": {"winf": NOT_NEGATIVE, "b": POSITIVE},
    "gompertz": {"limit": POSITIVE},
    "logistic_growth": {"limit": POSITIVE},
    "trawl": {"x50": POSITIVE},
    "gillnet": {"peak": POSITIVE, "sigma": POSITIVE},
    "weibull": {"coefficient": NOT_NEGATIVE, "shape": POSITIVE},
    "two_phase_weibull": {"natural": NOT_NEGATIVE, "fishing": NOT_NEGATIVE, "shape": POSITIVE},
    "power_hazard": {"c": Range("above -1, or no fish outlives its birth", lambda x: x > -1)},
    "hyperbolic_hazard": {"a": NOT_NEGATIVE, "b": NOT_NEGATIVE},
    "shifted_hazard": {"shift": POSITIVE},
    "beverton_holt": {"newborn": POSITIVE, "adult": POSITIVE, "alpha": NOT_NEGATIVE},
    "chen_watanabe": {"newborn": POSITIVE, "adult": POSITIVE},
    "sparholt": {"newborn": NOT_NEGATIVE, "adult": NOT_NEGATIVE, "alpha": NOT_NEGATIVE},
    "gumbel": {"scale": POSITIVE},
    "frechet": {"coefficient": POSITIVE, "shape": POSITIVE},
}
