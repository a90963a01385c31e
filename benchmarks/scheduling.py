"""Each policy's auxiliary energy, as a multiple of the clairvoyant bound.

The default policy's targets: at most 1.03 in the first four rows of `table` at the paper's rate, and
everywhere at most 1.01 times myopic's, with no missed deadline.
"""

from argparse import ArgumentParser

from benchmarks.scheduling_cases import HARM, SETTINGS, TABLE, TARGETS, WINDOWS, Case
from thinkwatt.dispatch.policies import POLICIES
from thinkwatt.lab.optimum import lower_bound_j
from thinkwatt.lab.simulator import simulate

TARGET, MOST_HARM = 1.03, 1.01
SUITES = {"table": TABLE, "windows": WINDOWS, "settings": SETTINGS, "harm": HARM}


def measure(case: Case, policies: list[str], slow: int) -> bool:
    """Print the case's row, and say whether it meets the targets."""
    file, timeline = case.build(slow)
    bound_j = lower_bound_j(file, timeline)
    results = {policy: simulate(file, timeline, policy) for policy in policies}
    met = not any(result.missed_deadlines or result.refusals for result in results.values())
    cells = [f"{case!s:62} bound {bound_j / timeline.demand_w / 3600:7.3f} h"]
    cells += [f"{name} {each.deficit_j / bound_j:.3f}" for name, each in results.items() if bound_j]
    if default := results.get("surplus"):
        met &= case not in TARGETS or slow > 1 or default.deficit_j <= TARGET * bound_j
        if myopic := results.get("myopic"):
            met &= default.deficit_j <= MOST_HARM * myopic.deficit_j
            cells += (
                [f"surplus/myopic {default.deficit_j / myopic.deficit_j:.3f}"] if myopic.deficit_j else []
            )
    cells.append(f"missed {sum(result.missed_deadlines for result in results.values())}")
    print(*cells, "" if met else "TARGET MISSED", sep="  ", flush=True)
    return met


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("suite", nargs="?", choices=SUITES, default="table")
    parser.add_argument("--policies", nargs="+", choices=POLICIES, default=list(POLICIES))
    parser.add_argument("--slow", type=int, default=1, help="make tasks this many times rarer and longer")
    options = parser.parse_args()
    met = [measure(case, options.policies, options.slow) for case in SUITES[options.suite]]
    if not all(met):
        raise SystemExit("A target is missed.")


if __name__ == "__main__":
    main()
