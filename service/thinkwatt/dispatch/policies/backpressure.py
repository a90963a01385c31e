"""The policy that the paper's discussion sketches: the queue presses against the battery's shortfall."""

from thinkwatt.dispatch.policies.policy import Plan, View

# Stored energy is spent on the queue's excess pressure over this time.
_DRAIN_S = 3600.0
_FULL = 0.99
# Speed is bought only with a spill that could feed the whole backlog within this time.
_CLEARING_S = 60.0


def backpressure(view: View) -> Plan:
    supply_w, backlog_j = view.supply_w, view.backlog_j
    if not supply_w and not view.known_charge_j:
        return Plan()
    estimate, charge_j, capacity_j = view.estimate, view.charge_j, view.capacity_j
    # A battery need hold no more than a day's work, however large it is.
    mark_j = min(capacity_j, estimate.recent_work_j)
    shortfall_j = max(mark_j - charge_j, 0.0)
    share = backlog_j / (backlog_j + shortfall_j) if shortfall_j else 1.0
    stored_j = max(min(charge_j - estimate.committed_j, backlog_j + charge_j - mark_j), 0.0)
    stored_w = 0.0 if charge_j >= _FULL * capacity_j else view.settings.battery.max_charge_w
    spilled_w = max(supply_w - estimate.load_w - stored_w, 0.0)
    # Under max_concurrent it is places, not energy, that a backlog lacks while supply is spilled.
    hurry = spilled_w * _CLEARING_S > backlog_j or (
        bool(view.site.tasks.occupancy) and spilled_w > supply_w / 2
    )
    wish = Plan(
        soon_w=share * supply_w + stored_j / _DRAIN_S,
        spare_j=max(charge_j - mark_j - backlog_j - estimate.committed_j, 0.0),
        hurry=hurry,
    )
    return view.plan(wish)
