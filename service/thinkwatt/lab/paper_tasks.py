"""The workload of the paper's appendix."""

import numpy as np

from thinkwatt.routing.catalog import Theta
from thinkwatt.routing.task import Task

ARRIVALS_PER_S = 1.0
HARVEST_VARIANCE_J2 = 4e5

# The paper does not say which task is strict. The fifth, at 17 s, is the one that reproduces its moments.
_DEADLINES_S = (60.0, 60.0, 60.0, 60.0, 17.0, 60.0, 60.0, 60.0, 60.0, 60.0)

PAPER_TASKS = tuple(
    Task(Theta(float(ease), 50), deadline_s, 0.1)
    for ease, deadline_s in zip(np.linspace(1.7, 1.9, 10), _DEADLINES_S, strict=True)
)
