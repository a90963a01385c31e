"""The flags of `simulate` that describe a GPU plant, and tasks that are pinned to a model."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from thinkwatt.cli.workload_options import WorkloadOptions
from thinkwatt.errors import InputError

if TYPE_CHECKING:
    from thinkwatt.lab.plant.plant import Plant
    from thinkwatt.lab.workload import Workload


def _option(flag: str, metavar: str, text: str, **limits: Any) -> Any:
    return typer.Option(
        flag, metavar=metavar, help=text, rich_help_panel="GPU plant", show_default=False, **limits
    )


PlantFile = Annotated[
    Path | None,
    _option("--plant", "FILE", "Measurements by batch size: simulate such servers, beside a balancer."),
]
Where = Annotated[
    list[str] | None, _option("--plant-where", "COLUMN=VALUE", "Use only such rows of that file.")
]
Lengths = Annotated[
    str | None,
    _option("--lengths", "MU,SIGMA", "Of the logarithm of a task's true tokens; by default 8.7,0.7."),
]
Model = Annotated[str | None, _option("--model", "NAME", "Pin the tasks to this model, with --max-tokens.")]
MaxTokens = Annotated[int | None, _option("--max-tokens", "N", "The cap of pinned tasks.", min=1, max=10**12)]


def pinned(
    workload: "Workload", options: WorkloadOptions, model: str | None, max_tokens: int | None
) -> "Workload":
    from thinkwatt.routing.task import Task

    if model is None and max_tokens is None:
        return workload
    if model is None or max_tokens is None:
        raise InputError("--model and --max-tokens go together")
    if options.task_class or options.tolerance:
        raise InputError(
            "tasks pinned by --model are not routed, so they take no --task-class or --tolerance"
        )
    return replace(
        workload, tasks=(Task(None, workload.tasks[0].deadline_s, 1.0, model=model, max_tokens=max_tokens),)
    )


def read_plant(path: Path, where: list[str], lengths: str | None) -> "Plant":
    from thinkwatt.lab.calibration.batch_logs import read_batches
    from thinkwatt.lab.calibration.columns import select
    from thinkwatt.lab.plant.engine import Measured
    from thinkwatt.lab.plant.plant import Plant
    from thinkwatt.lab.readers import read_table

    wanted: dict[str, list[str]] = {}
    for each in where:
        column, _, value = each.partition("=")
        if not value:
            raise InputError(f"--plant-where needs COLUMN=VALUE, not {each!r}")
        wanted.setdefault(column, []).append(value)
    try:
        found = read_batches(*select([read_table(path)], wanted))
    except InputError as error:
        raise InputError(str(error).replace("--where", "--plant-where")) from None
    if not found:
        raise InputError(f"--plant: {path} measures no model at several batch sizes; see docs/calibration.md")
    plant = Plant({model: Measured.of(each) for model, each in found.items()})
    if lengths is None:
        return plant
    try:
        mu, sigma = map(float, lengths.split(","))
    except ValueError:
        mu = sigma = float("nan")
    if not (0 <= mu <= 25 and 0 <= sigma <= 5):
        raise InputError(
            f"--lengths needs μ from 0 to 25 and σ from 0 to 5, such as 8.7,0.7; not {lengths!r}"
        )
    return replace(plant, length_mu=mu, length_sigma=sigma)
