"""From a task that gives its prompt to one with a class. The text goes no further than this module."""

from zlib import crc32

from msgspec.structs import replace

from thinkwatt.api.requests import TaskRequest
from thinkwatt.api.runtime import Runtime
from thinkwatt.errors import Refusal
from thinkwatt.routing.task import Task


def task_of(body: TaskRequest, runtime: Runtime, counted: bool = True) -> Task:
    """A task whose prompt is unfamiliar is left with no class, and so gets the site's default."""
    task = body.task()
    if body.prompt is None:
        return task
    task = replace(task, prompt_checksum=crc32(body.prompt.encode(errors="replace")))
    # A retry must be the same task, though the classifier may have changed since.
    earlier = runtime.site.tasks.records.get(body.id or "")
    if earlier is not None and earlier.task.prompt_checksum == task.prompt_checksum:
        return replace(task, task_class=earlier.task.task_class)
    classifier = runtime.classifier
    found = classifier.classify(body.prompt) if classifier else None
    runtime.traffic.prompts += counted
    runtime.traffic.unfamiliar_prompts += counted and found is None
    if found is None and runtime.file.site.default_task_class is None:
        cause = (
            "it is unlike those that the site was calibrated on"
            if classifier
            else "the site has no classifier"
        )
        raise Refusal(
            "unfamiliar_prompt",
            f"prompt: {cause}; give a task_class, calibrate on a log with such prompts, "
            "or set site.default_task_class",
        )
    return replace(task, task_class=found)
