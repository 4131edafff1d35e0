"""Solutions of ordinary differential equations at the times that a caller asks for."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate

from .domain import FloatArray, require, within


def solve(
    change: Callable[[FloatArray], FloatArray], start: FloatArray, time: ArrayLike, **solver: float | str
) -> FloatArray:
    """The state at each time, in any order or shape, along a new last axis. `solver` goes to SciPy."""
    times = within("time", time, 0)
    ordered, position = np.unique(np.append(0, times), return_inverse=True)
    states, floor = start[None], 1e-14 * np.abs(start[start != 0]).min(initial=1)
    options = {"method": "DOP853", "rtol": 1e-12, "atol": floor, **solver}
    if ordered.size > 1:
        solution = integrate.solve_ivp(
            lambda _, state: change(state), (0, ordered[-1]), start, t_eval=ordered, **options
        )
        require(solution.success, f"the equations could not be solved up to time {ordered[-1]:g}: {solution.message}")
        states = solution.y.T
    return states[position[1:]].reshape(*times.shape, start.size)
