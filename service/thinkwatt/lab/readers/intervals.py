"""Turn readings of power, or of energy per interval, into intervals that meet end to end."""

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.lab.readers.common import DAY_S, HOUR_S, Ints, Notes

MAX_HOLD_S = HOUR_S


def usual_steps(steps_s: Floats) -> Floats:
    """The schedule's step at each step: it follows a change of resolution, but not gaps or stray rows."""
    if len(steps_s) < 9 or not np.ptp(steps_s):
        return np.broadcast_to(np.sort(steps_s[:8])[(len(steps_s[:8]) - 1) // 2], len(steps_s))
    padded_s = np.pad(steps_s, 4, mode="reflect")
    shortest_s, second_s = np.full((2, len(steps_s) + 4), np.inf)
    for shift in range(5):
        np.clip(padded_s[shift : shift + len(second_s)], shortest_s, second_s, out=second_s)
        np.minimum(padded_s[shift : shift + len(second_s)], shortest_s, out=shortest_s)
    return np.asarray(np.maximum(second_s[:-4], second_s[4:]))


def spans(at_s: Floats, stated_s: Floats | None, *, on_change: bool, notes: Notes) -> Floats:
    """How long each reading lasts from its own time. A lone reading needs `stated_s`."""
    steps_s = np.diff(at_s)
    if stated_s is not None and (stated_s > 0).any():
        stated_s = np.where(stated_s > 0, stated_s, np.median(stated_s[stated_s > 0]))
        room_s = np.append(steps_s, stated_s[-1])
        # A range may end a second short, or be an hour out where the clocks change within it.
        fits = (room_s <= stated_s * 1.1) | (room_s <= stated_s + 1)
        return np.where(fits, room_s, stated_s)
    usual_s = usual_steps(steps_s)
    if not np.ptp(steps_s) and not on_change:
        return np.append(steps_s, _last_step_s(at_s, usual_s))
    lasting_s = np.where(steps_s <= 1.5 * usual_s, steps_s, usual_s)
    # A schedule with rows missing still has steps that are whole multiples of its usual one.
    multiples = steps_s / usual_s
    if on_change:
        lasting_s = np.maximum(lasting_s, np.minimum(steps_s, DAY_S))
        notes.assume("rows record changes, so each reading holds until the next (up to a day)")
    elif np.mean(np.abs(multiples - np.maximum(np.round(multiples), 1)) <= 0.1) < 0.8:
        lasting_s = np.maximum(lasting_s, np.minimum(steps_s, np.maximum(MAX_HOLD_S, 3 * usual_s)))
        notes.assume(
            "readings keep no fixed step, so each holds until the next (up to 1 h, or 3 usual steps)"
        )
    return np.append(lasting_s, _last_step_s(at_s, usual_s))


def _last_step_s(at_s: Floats, usual_s: Floats) -> float:
    if not 28 * DAY_S - HOUR_S <= usual_s[-1] <= 31 * DAY_S + HOUR_S:
        return float(usual_s[-1])
    # The middle of a month is in that month whatever the zone. Times run backwards where they end intervals.
    month = np.datetime64(int(abs(at_s[-1] + 14 * DAY_S)), "s").astype("datetime64[M]")
    return float(((month + 1).astype("datetime64[s]") - month.astype("datetime64[s]")).astype(np.int64))


def lay_out(
    at_s: Floats, lasting_s: Floats, energy_j: Floats, lines: Ints, notes: Notes
) -> tuple[Floats, Floats]:
    """Edges and energies, with an interval of zero in each gap."""
    gaps = np.flatnonzero(np.diff(at_s) - lasting_s[:-1] > 1e-3)
    ends_s = at_s[[*gaps, -1]] + lasting_s[[*gaps, -1]]
    missing_h = float((at_s[gaps + 1] - ends_s[:-1]).sum()) / HOUR_S
    notes.repair(f"counted a gap as no supply, {missing_h:,.4g} h in all", lines[gaps])
    return np.insert(at_s, np.append(gaps + 1, len(at_s)), ends_s), np.insert(energy_j, gaps + 1, 0.0)
