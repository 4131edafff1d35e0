"""Put a sample into the bins of a run's histogram, allowing for the classes in which it was measured."""

from __future__ import annotations

import numpy as np

from ibm.spec.columns import closed
from ibm.spec.system import FloatArray
from ibm.spec.ties import TIE
from ibm.spec.units import converted, is_size

from .reading import Measurements

_FEWEST_FISH = 10  # to take even steps between the values for classes
_FINE = 5  # classes to a bin, from which on they are as good as exact
_UNEVEN = (
    "many fish share a few values, which look like the names of classes but are taken as exact; give --class-width if "
    "they are lower edges, or write the classes out, as in 100-149. If they are exact, pass --class-width 0"
)


def binned(
    data: Measurements, fish: FloatArray, edges: FloatArray, notes: list[str]
) -> tuple[FloatArray, np.ndarray, list[str]]:
    """The fish in each bin, the edges at which the sample can be compared, and warnings.

    An edge within a class is left out, as the file does not tell on which side of it the fish lie. Where too few
    edges would be left, the nearest to those of the classes are used, and the fish are spread evenly over each class.
    """
    used, inner, source = np.ones(len(edges), bool), edges[1:-1], data.source
    bins = np.searchsorted(inner - TIE * np.abs(inner), data.values, side="right")  # a file may hold 304.79999999999995
    exact = np.bincount(bins, fish, len(edges) - 1).astype(float)
    width, shift, guessed = (source.class_width or 0) * source.times, 0.0, False
    continuous = data.measure == "age" or is_size(data.measure)
    if source.class_width is None and data.upper is None and continuous and fish.sum() >= _FEWEST_FISH:
        width, shift = _even_steps(data.values, source.times, source.plus)
        guessed, fine = True, np.median(np.diff(inner)) / _FINE
        if not width and len(cells := np.unique(data.values)) > 2:
            coarse = np.diff(cells).min() > fine and fish.sum() >= _FEWEST_FISH * len(cells) / 2
            return exact, used, [_UNEVEN] * bool(coarse)
        if width <= fine:
            width = 0
        elif np.allclose((inner - data.values[0]) / width % 1, 0.5):  # the bins were centred on the values
            shift = width / 2
    if not width and data.upper is None:
        return exact, used, []
    low = converted(data.values, 1, -shift)
    high = converted(low, 1, width) if data.upper is None else np.where(data.upper > low, data.upper, low + width)
    (low, high), which = np.unique([low, high], axis=1, return_inverse=True)
    counts, slack = np.bincount(which.ravel(), fish), 1e-9 * np.abs(inner).max()
    cut = np.array([((low + slack < edge) & (edge < high - slack)).any() for edge in inner])
    own = np.unique(np.r_[low, high])
    own = own[(inner[0] - slack <= own) & (own <= inner[-1] + slack)]
    nearest = np.unique(np.abs(inner[:, None] - own).argmin(axis=0))
    spanned = (low.min() + slack < inner) & (inner < high.max() - slack)
    approximate = 4 * (spanned & ~cut).sum() < spanned[nearest].sum()
    used[1:-1] = ~cut
    used[1 + nearest] |= approximate
    low, high = closed(low, high)
    with np.errstate(all="ignore"):
        below = [counts @ np.where(high > low, np.clip((x - low) / (high - low), 0, 1), low < x) for x in inner]
    observed = np.diff(np.round([0, *below, counts.sum()], 6))
    if used.all() and np.allclose(observed, exact):
        return exact, used, []
    doubts = []
    if guessed:
        doubts.append(
            f"the values come in steps of {width / source.times:g}, so they are taken as the "
            f"{'middles' if shift else 'lower edges'} of classes; say how they were measured with --class-width "
            f"{width / source.times:g}, which takes them as lower edges, or --class-width 0 if they are exact"
        )
    if approximate:
        doubts.append(
            f"its classes do not share their edges with histograms.{data.measure}, so the fish are spread evenly over "
            "each class and p is approximate; run again with the edges of the classes"
        )
    elif not used.all():
        notes.append("The bins are joined where a class of the file spans several.")
    return observed, used, doubts


def _even_steps(values: FloatArray, times: float, plus: float) -> tuple[float, float]:
    """The width of the classes that the values seem to name, and how far above its lower edge each value lies."""
    cells = np.unique(np.round((values - plus) / times, 9))
    if len(cells) < 3:
        return 0, 0
    step = float(f"{np.diff(cells).min():.9g}")
    for shift in (0, step / 2, (step - 1) / 2 if step > 2 else 0):  # the middle of 120-129 is also given as 124.5
        places = (cells - shift) / step
        if np.abs(places - np.rint(places)).max() < 1e-6 and np.abs(places).max() < 1e6:
            return step * times, shift * times
    return 0, 0
