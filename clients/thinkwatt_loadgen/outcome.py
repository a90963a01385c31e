"""What a replay found, as data and in words."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import cast

from thinkwatt.lab.summary import Grid, Summary, counted, refusal_notes, si, workload_document, workload_facts
from thinkwatt.lab.workload import Timeline
from thinkwatt_client import Status
from thinkwatt_loadgen.prices import SingleModel
from thinkwatt_loadgen.record import Record

_FLOWS = ("deficit_j", "harvested_j", "consumed_j", "curtailed_j", "lost_j")
_BEHIND_S = 0.05


@dataclass(frozen=True, slots=True)
class Outcome:
    """The ledger's figures are `after` less `before`, so they include any other traffic of the same time.

    `end_s` is where the timeline ended on the service's clock.
    """

    timeline: Timeline
    record: Record
    before: Status
    after: Status
    single_models: dict[str, SingleModel]
    elapsed_s: float
    end_s: float
    priced_locally: bool
    interrupted: bool

    @property
    def flows(self) -> dict[str, float]:
        before, after = dict[str, object](self.before), dict[str, object](self.after)
        return {name: cast(float, after[name]) - cast(float, before[name]) for name in _FLOWS}

    @property
    def models(self) -> dict[str, int]:
        """The tasks that each model started."""
        earlier = {each["model"]: each["decisions"] for each in self.before["models"]}
        return {
            each["model"]: each["decisions"] - earlier.get(each["model"], 0) for each in self.after["models"]
        }

    @property
    def booked_j(self) -> float:
        after_j, before_j = (sum(m["booked_j"] for m in each["models"]) for each in (self.after, self.before))
        return float(after_j - before_j)

    @property
    def missed_deadlines(self) -> int:
        return self.after["missed_deadlines"] - self.before["missed_deadlines"]

    def document(self, notes: Sequence[str] = ()) -> dict[str, object]:
        record, after = self.record, self.after
        return {
            "version": 1,
            "clock": after["clock"],
            "policy": after["policy"],
            "workload": workload_document(self.timeline),
            "interrupted": self.interrupted,
            "elapsed_s": self.elapsed_s,
            "tasks": record.tasks,
            "task_requests": record.task_requests,
            "refusals": dict(record.refusals),
            "failures": dict(record.failures),
            "missed_deadlines": self.missed_deadlines,
            "latency_s": record.latencies.percentiles(),
            "send_lag_s": record.lags.percentiles(),
            "models": self.models,
            "booked_j": self.booked_j,
            "single_models": {name: asdict(each) for name, each in self.single_models.items()},
            **self.flows,
            "battery_j": after["battery_j"],
            "drift_w": after["drift_w"],
            "regime": after["regime"],
            "notes": [*notes, *self._notes()],
        }

    def summary(self, notes: Sequence[str] = ()) -> Summary:
        record, flows, after = self.record, self.flows, self.after
        started = sum(self.models.values()) or 1
        mix = ", ".join(f"{name} {count:,} ({count / started:.1%})" for name, count in self.models.items())
        latency = ", ".join(f"{name} {s * 1e3:,.1f} ms" for name, s in record.latencies.percentiles().items())
        batch = record.tasks / max(record.task_requests, 1)
        per = f"for a batch of {batch:.1f} tasks" if after["clock"] == "replay" else "from when each was due"
        drift = f"regime {after['regime']}"
        if after["drift_w"] is not None:
            drift_w, error_w = round(after["drift_w"], 6) or 0.0, after["drift_error_w"] or 0.0
            drift = f"{si(drift_w, 'W')} ± {si(error_w, 'W')}, {drift}"
        deficit = f"{si(flows['deficit_j'], 'J')} of auxiliary energy"
        if flows["consumed_j"] > 0.0:
            deficit += f"; {max(1.0 - flows['deficit_j'] / flows['consumed_j'], 0.0):.1%} renewable"
        facts = [
            *workload_facts(self.timeline),
            ("sent", f"{record.tasks:,} tasks in {self.elapsed_s:.1f} s, on the {after['clock']} clock"),
            ("refused", counted(record.refusals)),
            *([("unanswered", counted(record.failures))] if record.failures else []),
            ("deadlines", f"{self.missed_deadlines:,} missed"),
            ("latency", f"{latency}, {per}" if latency else "none"),
            ("models", mix),
            ("energy", ", ".join(f"{name[:-2]} {si(flows[name], 'J')}" for name in _FLOWS[1:4])),
            ("deficit", deficit),
            ("drift", drift),
        ]
        booked_j = self.booked_j
        rows = [("thinkwatt", si(booked_j, "J"), "", f"{self.missed_deadlines:,}")] + [
            (
                f"always {name}",
                si(each.energy_j, "J"),
                f"{each.energy_j / booked_j - 1.0:+.1%}" if booked_j else "",
                f"{each.failed_tasks:,}",
            )
            for name, each in self.single_models.items()
        ]
        return Summary(
            facts, [Grid(("routing", "energy", "difference", "tasks failed"), rows)], [*notes, *self._notes()]
        )

    def _notes(self) -> list[str]:
        before, record, notes = self.before, self.record, refusal_notes(self.record.refusals, self.timeline)
        if self.interrupted:
            notes.append("Interrupted: the figures cover what had been sent.")
        elif (self.after["settled_until"] or 0.0) < self.end_s - self.timeline.report_s:
            notes.append(
                "The ledger is not settled to the end, as it waits for another source, so the energy figures "
                "fall short. Send the supply under that source's name with --source."
            )
        if before["clock"] == "replay" and before["now"] is not None:
            notes.append(
                f"The service had been used, so this run went on from its clock and from its battery's "
                f"{si(before['battery_j'], 'J')}. The drift covers the earlier time too."
            )
        if not self.priced_locally:
            notes.append(
                "Tasks were priced by the service's quotes, as its catalog is not that of --config. "
                "A base load counts as demand only if --config has it."
            )
        if (lag_s := record.lags.percentiles().get("p90", 0.0)) > _BEHIND_S:
            notes.append(
                f"A tenth of the tasks were sent {lag_s * 1e3:,.0f} ms late or more, which their latency "
                "includes: the service or this one process cannot keep up with the rate."
            )
        return notes
