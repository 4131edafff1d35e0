"""Find how far formulas of time or age stay smooth, so that no step passes over a jump, a kink or a narrow peak."""

from ibm.engine.state.context import Context, bound, time_scale
from ibm.native.jit import inlined, inner
from ibm.native.primitives import AGE, TIME, Floats
from ibm.spec.ties import TIE

_SWITCH, _PEAK, _AHEAD = range(3)  # what the routine gives
_MOST_LOOKS = 400


@inlined
def margin_at(context: Context, born: float, age: float) -> float:
    """A break is placed to within this."""
    return TIE * time_scale(context, born, age)


@inlined
def _look(context: Context, routine: int, box: Floats, flags: Floats, born: float, first: float, last: float) -> None:
    box[2 * TIME], box[2 * TIME + 1], box[2 * AGE], box[2 * AGE + 1] = born + first, born + last, first, last
    bound(context, routine, box, box, flags)


@inner
def smooth_until(
    context: Context, routine: int, box: Floats, flags: Floats, born: float, age: float, end: float
) -> float:
    """The age of the first break, or ``end``. The box holds the traits that the routine reads."""
    margin, duration = margin_at(context, born, end), context.model.duration
    first = age + margin_at(context, born, age)
    if end <= first + margin:
        return end
    _look(context, routine, box, flags, born, first, end)
    end = min(end, first + flags[_AHEAD])
    while flags[_SWITCH] + flags[_PEAK] and end > first + margin:
        _look(context, routine, box, flags, born, first, end - margin)
        if not flags[_PEAK] or end - first < 1e-9 * duration:
            break
        end = first + (end - first) / 2
    if not flags[_SWITCH]:
        return end
    low, span, factor = first, (end - first) / 2, 0.5
    for _ in range(_MOST_LOOKS):
        if low >= end - margin:
            return end
        _look(context, routine, box, flags, born, low, min(low + span, end - margin))
        if not flags[_SWITCH]:
            low, span, factor = low + span, factor * span, min(2 * factor, 2.0)
        elif span > margin_at(context, born, low) / 4:
            span, factor = span / 2, 0.5
        elif low > first:
            return low
        else:
            break
    return min(end, max(low, first + 1e-5 * duration))  # the bounds cannot tell; the control of the error must
