"""Release policies by the name that the site file gives them."""

from thinkwatt.dispatch.policies.backpressure import backpressure
from thinkwatt.dispatch.policies.myopic import myopic
from thinkwatt.dispatch.policies.policy import Policy
from thinkwatt.dispatch.policies.surplus import surplus

POLICIES: dict[str, Policy] = {"surplus": surplus, "backpressure": backpressure, "myopic": myopic}
