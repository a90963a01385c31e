"""Run flexible work on energy that would otherwise be spilled."""

from thinkwatt.dispatch.policies.policy import Plan, View


def surplus(view: View) -> Plan:
    estimate = view.estimate
    return Plan((estimate.supply_w - estimate.load_w) * view.interval_s)
