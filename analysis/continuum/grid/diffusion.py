"""A step of pure Ito noise, of weak order two (after Platen; Kloeden and Platen 1992, section 15.1)."""

import itertools

import numpy as np

from ibm.formula.tree import Expr

from ..model.adjoint import Array, sum_over, where
from ..model.frames import Frame, Values
from ..model.switches import averaged, inputs


class Diffusion:
    """The correlated Brownian noise of some traits or environment values, as Gauss-Hermite outcomes."""

    def __init__(self, volatilities: dict[Expr, Expr], correlations: dict[tuple[str, str], float]) -> None:
        self.volatilities = volatilities
        names = [x.value if x.op == "shared" else x.value[1] for x in volatilities]
        matrix = np.array([[correlations.get((a, b), float(a == b)) for a in names] for b in names])
        spreads, directions = np.linalg.eigh(matrix.reshape(len(names), len(names)))
        self.root = (directions * np.sqrt(np.maximum(spreads, 0)))[:, spreads > 1e-12]
        # Three nodes would do for the order, but they are evenly spaced, and would leave the fish on a comb.
        motions = self.root.shape[1]
        nodes, weights = np.polynomial.hermite_e.hermegauss({1: 7, 2: 4}.get(motions, 3))
        points = np.array(list(itertools.product(range(len(nodes)), repeat=motions)), int)
        self.chances = np.prod(weights[points] / weights.sum(), axis=1).reshape(-1, 1, 1)
        self.increments = (self.root @ nodes[points].T)[..., None, None]  # (trait, outcome, 1, 1)
        self.additive = all(inputs(volatility).isdisjoint(volatilities) for volatility in volatilities.values())

    def __call__(self, frame: Frame, duration: Array, scores: Array = None) -> Values:
        """The values after each of the outcomes in ``chances``, or after the given independent normal scores."""
        root = np.sqrt(duration)
        sizes = {
            x: np.sqrt(frame(averaged(volatility * volatility)))
            if _has_discontinuity(volatility)
            else frame(volatility)
            for x, volatility in self.volatilities.items()
        }
        increments = self.increments if scores is None else np.tensordot(self.root, scores, 1)

        def sizes_after(increments: Array) -> list[Array]:
            moved = {x: frame(x) + sizes[x] * root * increment for x, increment in zip(sizes, increments, strict=True)}
            there = Frame(frame.context, frame.given | moved)
            found = {
                x: sizes[x] if _has_discontinuity(volatility) else there(volatility)
                for x, volatility in self.volatilities.items()
            }
            return [where(np.isfinite(found[x]), found[x], 0.0) for x in sizes]

        steps = [size * increment for size, increment in zip(sizes.values(), increments, strict=True)]
        if not self.additive:
            ahead, behind, at_nodes = sizes_after(increments), sizes_after(-increments), sizes_after(self.increments)
            for i, size in enumerate(sizes.values()):
                mean = sum_over(self.chances * at_nodes[i], 0)[0]
                bias = sum_over(self.chances * self.increments[i] * at_nodes[i], 0)[0]
                steps[i] = ((size + mean) / 2 + (ahead[i] - behind[i]) / 4) * increments[i] - bias / 2
        return {x: frame(x) + step * root for x, step in zip(sizes, steps, strict=True)}

    def reflected(self, frame: Frame) -> Values:
        """Noise that is held at a limit is reflected there, in the limit of small steps."""
        return {x: frame.clamped(x, 2 * frame(x) - frame.given[x]) for x in self.volatilities}


def _has_discontinuity(volatility: Expr) -> bool:
    return averaged(volatility) is not volatility
