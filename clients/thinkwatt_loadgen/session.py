"""One replay, from the first look at the service to the last."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from math import ceil
from time import monotonic

from thinkwatt.config.site_file import SiteFile
from thinkwatt.errors import InputError
from thinkwatt.lab.workload import Timeline, Workload
from thinkwatt_client import Client, ClientError, Reading, Status, Unauthorized
from thinkwatt_loadgen.outcome import Outcome
from thinkwatt_loadgen.prices import Prices
from thinkwatt_loadgen.real_time import send_on_time
from thinkwatt_loadgen.record import Record
from thinkwatt_loadgen.replay_clock import send_in_order
from thinkwatt_loadgen.wire import TIMEOUT_S, Target, Wire

_LEAST_INTERVAL_S = 0.001


def replay(
    target: Target,
    workload: Workload,
    file: SiteFile | None = None,
    real_time: bool = False,
    progress: Callable[[float], object] = lambda share: None,
) -> Outcome:
    """Send the workload, and tell `progress` the share done. Ctrl-C ends it early, with an outcome.

    `file` is the service's site file, which gives the demand that supply is scaled to.
    """
    file = file or SiteFile()
    with _client(target, target.api_key) as gateway, _client(target, target.meter_key) as meter:
        with _explained("--api-key needs the gateway role"):
            _require_clock(gateway.status(), real_time)
            # Empty requests find a key without its role before anything is booked.
            gateway.dispatch_batch([])
            prices = Prices(gateway, file, workload.tasks)
        with _explained("--telemetry-key needs the telemetry role"):
            meter.harvest([])
        with _explained("the service's keys have changed"):
            timeline = Timeline(
                file, replace(workload, drain=False) if real_time else workload, prices.least_j
            )
            before, record, interrupted = gateway.status(), Record(), False
            wire = Wire(target.source, _shift_s(before, timeline))
            if real_time and (idle := _idle_reading(before, target.source)):
                meter.harvest(idle)
                before = gateway.status()
            try:
                if real_time:
                    send_on_time(target, meter, timeline, wire, record, progress)
                else:
                    send_in_order(gateway, meter, timeline, wire, record, progress)
            except KeyboardInterrupt:
                interrupted = True
            elapsed_s, after = monotonic() - record.began, gateway.status()
            singles = prices.single_models(each.task for each in islice(timeline.submissions(), record.tasks))
    end_s = timeline.end_s + wire.shift_s
    return Outcome(timeline, record, before, after, singles, elapsed_s, end_s, prices.local, interrupted)


def _shift_s(status: Status, timeline: Timeline) -> float:
    """A service that has a time already cannot go back, and a gap would count as darkness."""
    now = status["now"]
    if now is None:
        return 0.0
    return (ceil(now) if status["clock"] == "replay" else now) - timeline.start_s


def _idle_reading(status: Status, source: str) -> Reading | None:
    """No supply up to now. A ledger that has begun would wait for that time, and settle none of the run."""
    now, settled_until = status["now"], status["settled_until"]
    if now is None or settled_until is None or now - settled_until < _LEAST_INTERVAL_S:
        return None
    return {"source": source, "at": now, "energy_j": 0.0, "interval_s": now - settled_until}


def _require_clock(status: Status, real_time: bool) -> None:
    if "clock" not in status:
        raise InputError("--url: the answer is not thinkwatt's; check the URL and any proxy")
    if real_time and status["clock"] == "replay":
        raise InputError(
            "the service runs on the replay clock; leave out --real-time, or start it with --clock wall"
        )
    if not real_time and status["clock"] == "wall":
        raise InputError(
            "the service runs on the wall clock; start it with `thinkwatt serve --clock replay`, "
            "or pass --real-time to send the load as it falls due"
        )


def _client(target: Target, key: str | None) -> Client:
    try:
        return Client(target.url, key, timeout_s=TIMEOUT_S)
    except ValueError as error:
        raise InputError(str(error)) from None


@contextmanager
def _explained(about_keys: str) -> Iterator[None]:
    try:
        yield
    except Unauthorized as error:
        raise InputError(f"{about_keys}: {error.detail}") from None
    except ClientError as error:
        raise InputError(f"the service at --url: {error}") from None
