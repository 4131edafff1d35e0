"""A step of pure Ito noise, of weak order two (after Platen; Kloeden and Platen 1992, section 15.1)."""

import itertools

import numpy as np

from ibm.formula.tree import Expr

from .frames import Frame, Values
from .linear import Array, total, where
from .switches import averaged, inputs


class Diffusion:
    def __init__(self, noises: dict[Expr, Expr], correlations: dict[tuple[str, str], float]) -> None:
        self.noises = noises
        names = [x.value if x.op == "shared" else x.value[1] for x in noises]
        matrix = np.array([[correlations.get((a, b), float(a == b)) for a in names] for b in names])
        spreads, directions = np.linalg.eigh(matrix.reshape(len(names), len(names)))
        self.root = (directions * np.sqrt(np.maximum(spreads, 0)))[:, spreads > 1e-12]
        # Three nodes would do for the order, but they are evenly spaced, and would leave the fish on a comb.
        motions = self.root.shape[1]
        nodes, weights = np.polynomial.hermite_e.hermegauss({1: 7, 2: 4}.get(motions, 3))
        points = np.array(list(itertools.product(range(len(nodes)), repeat=motions)), int)
        self.chances = np.prod(weights[points] / weights.sum(), axis=1).reshape(-1, 1, 1)
        self.kicks = (self.root @ nodes[points].T)[..., None, None]  # (trait, outcome, 1, 1)
        self.additive = all(inputs(noise).isdisjoint(noises) for noise in noises.values())

    def __call__(self, frame: Frame, duration: Array, scores: Array = None) -> Values:
        """The values after each of the outcomes in ``chances``, or after the given independent normal scores."""
        root = np.sqrt(duration)
        sizes = {
            x: np.sqrt(frame(averaged(noise * noise))) if _jumps(noise) else frame(noise)
            for x, noise in self.noises.items()
        }
        kicks = self.kicks if scores is None else np.tensordot(self.root, scores, 1)

        def sizes_after(kicks: Array) -> list[Array]:
            moved = {x: frame(x) + sizes[x] * root * kick for x, kick in zip(sizes, kicks, strict=True)}
            there = Frame(frame.context, frame.given | moved)
            found = {x: sizes[x] if _jumps(noise) else there(noise) for x, noise in self.noises.items()}
            return [where(np.isfinite(found[x]), found[x], 0.0) for x in sizes]

        steps = [size * kick for size, kick in zip(sizes.values(), kicks, strict=True)]
        if not self.additive:
            ahead, behind, around = sizes_after(kicks), sizes_after(-kicks), sizes_after(self.kicks)
            for i, size in enumerate(sizes.values()):
                mean = total(self.chances * around[i], 0)[0]
                bias = total(self.chances * self.kicks[i] * around[i], 0)[0]
                steps[i] = ((size + mean) / 2 + (ahead[i] - behind[i]) / 4) * kicks[i] - bias / 2
        return {x: frame(x) + step * root for x, step in zip(sizes, steps, strict=True)}

    def reflected(self, frame: Frame) -> Values:
        """Noise that is held at a limit is reflected there, in the limit of small steps."""
        return {x: frame.held(x, 2 * frame(x) - frame.given[x]) for x in self.noises}


def _jumps(noise: Expr) -> bool:
    return averaged(noise) is not noise
