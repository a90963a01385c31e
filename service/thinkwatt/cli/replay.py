"""`thinkwatt replay`: the load generator."""

from typing import Annotated

import typer
from typer import Option

from thinkwatt.cli import output
from thinkwatt.cli.workload_options import WorkloadOptions, with_workload

_REAL_TIME_S = 60.0


@with_workload("charge_efficiency")
def command(
    options: WorkloadOptions,
    url: Annotated[str, Option(envvar="THINKWATT_URL", help="The service.", show_default=False)],
    real_time: Annotated[
        bool, Option("--real-time", help="Send as tasks fall due, to a service on the wall clock; for 60 s.")
    ] = False,
    api_key: Annotated[str | None, Option(envvar="THINKWATT_API_KEY", help="A gateway key.")] = None,
    telemetry_key: Annotated[
        str | None, Option(envvar="THINKWATT_TELEMETRY_KEY", help="For the readings; by default --api-key.")
    ] = None,
    source: Annotated[str, Option(help="The name to report the supply under.")] = "replay",
    as_json: output.AsJson = False,
) -> None:
    """Replay a workload against a running service, which books it as real."""
    from dataclasses import replace

    from thinkwatt.cli.workload_input import first_look, read_scenario
    from thinkwatt_loadgen import Target, replay

    scenario = read_scenario(options)
    if not real_time:
        scenario = first_look(scenario, options)
    workload = scenario.workload
    if real_time and workload.horizon_s is None:
        workload = replace(workload, horizon_s=_REAL_TIME_S)
    with output.progress("Replaying") as done:
        outcome = replay(
            Target(url, api_key, telemetry_key, source), workload, scenario.file, real_time, done
        )
    if as_json:
        output.show_json(outcome.document(scenario.notes))
    else:
        output.show(outcome.summary(scenario.notes))
    if outcome.interrupted or outcome.record.failures:
        raise typer.Exit(130 if outcome.interrupted else 1)
