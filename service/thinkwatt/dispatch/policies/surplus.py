"""Run flexible work on supply that the site has no better use for.

Work that is due soon runs on any surplus, which spares it the charging loss. Work that can wait for
tomorrow's supply leaves the battery its share first, so that tonight's load finds it full.
"""

from math import inf

from thinkwatt.dispatch.policies.policy import Plan, View

_DAY_S = 86_400.0
# About a night: work that is due sooner may well meet no other surplus.
_SOON_S = 13 * 3600.0
# The shares of supply that work leaves to a battery with room. They also keep a passing cloud from
# draining what must then be charged again, at a loss.
_SOON_STORED, _LATER_STORED = 0.1, 0.35
# Storing first pays only at a site that runs short. It sets in as the share of its load bought rises.
_RARELY_SHORT, _OFTEN_SHORT = 0.02, 0.07
# A supply below its usual level is taken to fall by the gap again in this time, and by at most this share.
_FALL_S, _MOST_FALL = 1500.0, 1 / 3
# While work waits, the battery keeps room for a rise that the meter has not reported yet.
_ROOM_PER_BACKLOG, _MOST_ROOM = 0.02, 0.25
# A charge above or below its mark is worked off in this time.
_CORRECTION_S = 360.0
# Supply is plainly being spilled at this multiple of the load; arrivals may then run a minute ahead of it.
_PLAIN, _AHEAD_S = 1.25, 60.0


def surplus(view: View) -> Plan:
    supply_w, backlog_j = view.supply_w, view.backlog_j
    if not supply_w and view.known_charge_j <= backlog_j:
        return Plan()
    estimate, charge_j, capacity_j = view.estimate, view.charge_j, view.capacity_j
    spare_j = max(charge_j - estimate.committed_j - _worth_keeping_j(view), 0.0)
    if spare_j or capacity_j == inf:
        return view.plan(Plan(soon_w=supply_w + spare_j / _CORRECTION_S, spare_j=spare_j))

    fall_w = max(estimate.usual_supply_w - supply_w, 0.0) * view.supply_age_s / _FALL_S
    cautious_w = supply_w - min(fall_w, _MOST_FALL * supply_w)
    room_j = min(_ROOM_PER_BACKLOG * backlog_j, _MOST_ROOM * capacity_j, supply_w * 2.0 * _CORRECTION_S)
    correction_w = (charge_j - (capacity_j - room_j)) / _CORRECTION_S
    if not backlog_j and charge_j >= capacity_j and cautious_w > _PLAIN * estimate.load_w:
        spare_j = min((cautious_w - estimate.load_w) * _AHEAD_S, charge_j)
    storing = _need_to_store(view)
    wish = Plan(
        soon_w=max((1.0 - storing * _SOON_STORED) * supply_w, supply_w + correction_w),
        later_w=max((1.0 - storing * _LATER_STORED) * cautious_w, cautious_w + correction_w),
        soon_s=_SOON_S,
        spare_j=spare_j,
    )
    return view.plan(wish)


def _need_to_store(view: View) -> float:
    """From 0 to 1. What was bought only to make up for the battery's own losses does not count."""
    totals = view.site.ledger.totals
    bought = (totals.deficit_j - totals.lost_j) / totals.consumed_j if totals.consumed_j > 0.0 else 0.0
    return min(max((bought - _RARELY_SHORT) / (_OFTEN_SHORT - _RARELY_SHORT), 0.0), 1.0)


def _worth_keeping_j(view: View) -> float:
    """The charge beyond which waiting gains nothing: enough for the queue and for a dark day."""
    battery = view.settings.battery
    leaks_more_than_charging_loses = battery.leakage_per_day / 2.0 > 1.0 - battery.charge_efficiency
    if leaks_more_than_charging_loses and not view.site.ledger.totals.curtailed_j:
        return 0.0
    return view.backlog_j + view.estimate.recent_work_j + view.base_w * _DAY_S
