"""The paper's policy: everything starts on arrival."""

from math import inf

from thinkwatt.dispatch.policies.policy import Plan, View


def myopic(view: View) -> Plan:
    return Plan(soon_w=inf)
