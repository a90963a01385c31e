"""The Prometheus metrics, read from the site at each scrape.

Every label value comes from the site file, a fixed list, or the bounded set of sources.
"""

from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from thinkwatt.api.families import Families
from thinkwatt.api.outlook import outlook_of
from thinkwatt.api.problems import STATUS_BY_CODE
from thinkwatt.api.responses import Status
from thinkwatt.api.runtime import Runtime
from thinkwatt.api.saving import saving_metrics
from thinkwatt.api.signals.report import grid_metrics
from thinkwatt.api.status import status_of
from thinkwatt.api.task_metrics import task_metrics
from thinkwatt.api.traffic import LATENCY_BOUNDS_S
from thinkwatt.energy.drift import Regime
from thinkwatt.energy.outlook import Caveat, Method
from thinkwatt.energy.readings import Fault


def render(runtime: Runtime) -> bytes:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Scrape(runtime))
    ProcessCollector(registry=registry)
    return generate_latest(registry)


class _Scrape(Collector):
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._metric = Families(runtime.file.site.name)

    def collect(self) -> Iterator[Metric]:
        status = status_of(self._runtime)
        yield from self._ledger(status)
        yield from self._meters(status)
        yield from grid_metrics(status.grid, self._metric)
        yield from saving_metrics(status.saving, status.grid, self._metric)
        yield from self._drift(status)
        yield from self._outlook()
        yield from task_metrics(self._runtime, self._metric)
        yield from self._process()

    def _ledger(self, status: Status) -> Iterator[Metric]:
        totals, one = self._runtime.site.ledger.totals, self._metric
        yield one("deficit_joules_total", "Auxiliary energy bought.", totals.deficit_j)
        yield one("harvested_joules_total", "Renewable energy harvested.", totals.harvested_j)
        yield one(
            "consumed_joules_total",
            "Metered load, or else tasks and base load, before refunds.",
            totals.charged_j,
        )
        yield one("refunded_joules_total", "Charged energy that a settlement gave back.", totals.refunded_j)
        yield one("curtailed_joules_total", "Surplus that was spilled or exported.", totals.curtailed_j)
        yield one("lost_joules_total", "Energy lost in charging and by leakage.", totals.lost_j)
        yield one("battery_joules", "The charge where the ledger is settled.", totals.battery_j)
        yield one("battery_capacity_joules", "The battery's capacity, if bounded.", status.battery_capacity_j)
        yield one("battery_reserve_joules", "The charge that is never drawn on.", status.battery_reserve_j)
        yield one("estimated_battery_joules", "The charge now, estimated.", status.estimate.battery_j)
        yield one("supply_watts", "The latest supply, by its meters or the grid's.", status.estimate.supply_w)
        yield one("load_watts", "The metered load, or else tasks and base load.", status.estimate.load_w)
        lag_s = (
            None if status.now is None or status.settled_until is None else status.now - status.settled_until
        )
        yield one("ledger_lag_seconds", "How far the settled ledger is behind the clock.", lag_s)
        ages = {each.name: each.age_s for each in status.sources}
        yield one("telemetry_age_seconds", "Time since the source's latest reading.", ages, "source")
        stale = {each.name: each.stale for each in status.sources}
        yield one("telemetry_stale", "1 if the source is silent past the limit.", stale, "source")

    def _meters(self, status: Status) -> Iterator[Metric]:
        one = self._metric
        yield one("exported_joules_total", "Surplus that the grid meter saw leave.", status.exported_j)
        parts = {name.removesuffix("_j"): each for name, each in status.provenance.items()}
        measured = {name: each.measured_j for name, each in parts.items()}
        yield one("measured_joules", "The part of a total that rests on a meter.", measured, "total")
        estimated = {name: each.estimated_j for name, each in parts.items()}
        yield one("estimated_joules", "The part of a total that rests on the model.", estimated, "total")
        compared = {
            (meter, basis): getattr(status.compared[meter], f"{basis}_j") if meter in status.compared else 0.0
            for meter in ("load", "grid")
            for basis in ("measured", "modelled")
        }
        yield one("compared_joules", "Load and import over metered time.", compared, "meter", "basis")
        yield one("load_factor", "Measured over modelled load, in about the last hour.", status.load_factor)
        faults = {
            (each.name, fault): each.fault == fault for each in status.sources for fault in get_args(Fault)
        }
        yield one(
            "telemetry_fault", "1 while the source's readings show the fault.", faults, "source", "fault"
        )

    def _drift(self, status: Status) -> Iterator[Metric]:
        one = self._metric
        yield one("drift_watts", "Mean harvest less consumption.", status.drift_w)
        yield one("drift_error_watts", "The drift's standard error.", status.drift_error_w)
        yield one("variance_square_joules_per_second", "Variance of net energy.", status.variance_j2_per_s)
        long_run = status.long_run_variance_j2_per_s
        yield one("long_run_variance_square_joules_per_second", "The same, over long spans.", long_run)
        yield one(
            "regime", "1 for the present regime.", {r: r == status.regime for r in get_args(Regime)}, "regime"
        )

    def _outlook(self) -> Iterator[Metric]:
        ahead, one = outlook_of(self._runtime), self._metric
        yield one("outlook_horizon_seconds", "How far ahead the outlook looks.", ahead.horizon_s)
        yield one(
            "outlook_deficit_joules", "Mean further deficit over the horizon.", ahead.expected_deficit_j
        )
        bounds = ahead.deficit_bounds_j
        yield one("outlook_deficit_bound_joules", "A bound on that deficit.", bounds, "confidence")
        yield one("outlook_deficit_probability", "The chance of any deficit.", ahead.deficit_probability)
        yield one("outlook_reserve_joules", "The charge that keeps that chance to the risk.", ahead.reserve_j)
        methods = {each: each == ahead.method for each in get_args(Method)}
        yield one("outlook_method", "1 for the method that the outlook uses now.", methods, "method")
        caveats = dict.fromkeys(get_args(Caveat), 0) | {each.code: 1 for each in ahead.caveats}
        yield one("outlook_caveat", "1 while an assumption of the outlook fails.", caveats, "caveat")

    def _process(self) -> Iterator[Metric]:
        runtime, one = self._runtime, self._metric
        traffic = runtime.traffic
        refusals = {code: traffic.refusals[code] for code in STATUS_BY_CODE}
        yield one(
            "refusals_total", "Requests, tasks and readings that this process refused.", refusals, "reason"
        )
        yield one("prompts_total", "Tasks that sent this process a prompt to classify.", traffic.prompts)
        yield one("unfamiliar_prompts_total", "Those of them that got no class.", traffic.unfamiliar_prompts)
        requests = {(route, str(status)): count for (route, status), count in traffic.requests.items()}
        yield one("requests_total", "Requests that this process answered.", requests, "route", "status")
        latencies = {
            (route,): (counts, traffic.latency_sums_s[route]) for route, counts in traffic.latencies.items()
        }
        yield one.histogram(
            "request_duration_seconds", "Time to answer a request.", LATENCY_BOUNDS_S, latencies, "route"
        )
        failures = {
            (source, reason): count
            for source, counts in traffic.collection_failures.items()
            for reason, count in counts.items()
        }
        text = "Polls and messages that gave this process no reading."
        yield one("collection_failures_total", text, failures, "source", "reason")
        yield one("ready", "1 if this process can take tasks.", runtime.unready() is None)
        yield one("long_polls", "Long polls open on this process.", runtime.waiters.count)
        differs, losses = runtime.site_file_differs() is not None, runtime.journal.losses
        yield one("site_file_differs", "1 if another replica has put another site file in force.", differs)
        yield one("store_losses_total", "Times that this process found Redis to have lost data.", losses)
        offset_s = None if runtime.replay_clock else runtime.clock.offset_s
        yield one("clock_offset_seconds", "How far this machine's clock is ahead of the site's.", offset_s)
        yield one(
            "site_file_refused", "1 if the site file's latest edit was refused.", bool(runtime.reload_error)
        )
