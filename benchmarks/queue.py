"""The cost of admitting and releasing a task with 100,000 waiting: at most twice that with 1,000."""

from itertools import count
from statistics import median
from time import process_time

import numpy as np
from msgspec.structs import replace

from thinkwatt.config.build import offline_dispatcher
from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.dispatcher import Submission, run
from thinkwatt.energy.readings import Reading
from thinkwatt.lab.paper_tasks import PAPER_TASKS
from thinkwatt.lab.simulator import with_settings

TARGET = 2.0
DEPTHS = (1000, 100_000)
ROUNDS, TASKS = 25, 200
_INTERVAL_S = 5.0
# A look releases about 20 tasks on this supply, so its own cost is part of theirs.
_SUPPLY_W = 2400.0


class Backlog:
    """A site with no battery, whose queue is kept at one depth."""

    def __init__(self, depth: int) -> None:
        self._dispatcher = offline_dispatcher(with_settings(SiteFile(), battery_capacity_j=0.0))
        self._site, self._ids, self._random = self._dispatcher.site, count(), np.random.default_rng(0)
        self._depth, self._now = depth, 1_800_000_000.0
        self._admit(depth)

    def costs_s(self) -> tuple[float, float]:
        """The time to release one task, and to admit one."""
        queue, start = self._site.tasks.queue, process_time()
        while queue.count > self._depth - TASKS:
            self._read(_SUPPLY_W)
        released, release_s = self._depth - queue.count, process_time() - start
        self._read(0.0)
        admit_s = self._admit(released)
        assert queue.count == self._depth
        return release_s / released, admit_s / released

    def _read(self, power_w: float) -> None:
        self._now += _INTERVAL_S
        run(self._site, self._dispatcher.read([Reading("roof", self._now, "power_w", power_w)], self._now))

    def _admit(self, tasks: int) -> float:
        deadlines_s = self._random.uniform(7200, 86_400, tasks).tolist()
        submissions = [
            Submission(str(serial), replace(PAPER_TASKS[serial % 10], deadline_s=deadline_s, defer=True))
            for deadline_s, serial in zip(deadlines_s, self._ids, strict=False)
        ]
        start = process_time()
        for submission in submissions:
            run(self._site, self._dispatcher.admit([submission], self._now))
        return process_time() - start


def main() -> None:
    shallow, deep = map(Backlog, DEPTHS)
    # Each ratio comes from neighbouring runs, so that a change in the machine's load cancels.
    rounds = [(shallow.costs_s(), deep.costs_s()) for _ in range(ROUNDS)]
    worst = 0.0
    for index, name in enumerate(("release", "admit")):
        few_s, many_s = (median(each[side][index] for each in rounds) for side in (0, 1))
        ratio = median(many[index] / few[index] for few, many in rounds)
        costs = f"{few_s * 1e6:5.1f} µs at {DEPTHS[0]:,}, {many_s * 1e6:5.1f} µs at {DEPTHS[1]:,}"
        print(f"{name:8} {costs}: ratio {ratio:.2f} (target {TARGET:g})")
        worst = max(worst, ratio)
    if worst > TARGET:
        raise SystemExit("The target is missed.")


if __name__ == "__main__":
    main()
