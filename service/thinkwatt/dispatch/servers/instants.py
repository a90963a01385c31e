"""The instants at which a site's servers are compared with those of its baseline.

Both sides are seen at the same instants, so what they have in common cancels exactly. There is one in each
`SPACING_S`, at a place that never repeats, so that work on a timer is neither always seen nor always missed.
"""

from thinkwatt.dispatch.queue import GOLDEN

SPACING_S = 20.0


def seen_from(at: float) -> float:
    """The start of the step whose instant is the first at or after `at`."""
    step = at // SPACING_S
    return (step + (at % SPACING_S > step * GOLDEN % 1.0 * SPACING_S)) * SPACING_S
