"""lm-evaluation-harness's `samples_TASK_TIME.jsonl`. The model's name is in the results file beside it."""

import re
from pathlib import Path

from thinkwatt.errors import InputError
from thinkwatt.lab.calibration.tools.records import (
    Numbered,
    Record,
    Run,
    at,
    cell,
    json_records,
    mapping,
    prompt_text,
    table_of,
    text_of,
)
from thinkwatt.lab.readers import Table
from thinkwatt.lab.readers.common import Notes
from thinkwatt.lab.readers.decoding import decode, read_bytes

_NAME = re.compile(r"samples_(.+?)(?:_(\d{4}-\d\d-\d\dT[\d.-]*\d))?\.jsonl?(?:\.gz)?")


def recognises(record: Record) -> bool:
    return "doc_id" in record and ("resps" in record or "filtered_resps" in record)


def read(samples: Numbered, source: str, notes: Notes) -> Table:
    path = Path(source)
    named = _NAME.fullmatch(path.name)
    task = named[1] if named else path.name.partition(".")[0]
    model = _model(path.with_name(f"results_{named[2]}.json")) if named else None
    runs: list[Run] = []
    latest: dict[str, Run] = {}
    for line, sample in samples:
        question, scores = f"{task}/{cell(sample.get('doc_id'))}", _scores(sample)
        # One generation is written once for each filter that extracts an answer from it.
        if question in latest and not scores.keys() & latest[question].scores.keys():
            latest[question].scores |= scores
            continue
        prompt, settings = _request(sample)
        if isinstance(settings, str):
            raise InputError(
                f"{source} was scored by log-likelihood, so the model generated nothing; "
                "use a task whose output_type is generate_until"
            )
        responses = at(sample, "resps", 0) or at(sample, "filtered_resps", 0)
        if isinstance(responses, list) and len(responses) > 1:
            notes.assume("the task has repeats, so a score may be a vote among several runs, not that of one")
        latest[question] = Run(
            line=line,
            id=None,
            task_class=task,
            model=model,
            question_id=question,
            prompt=prompt_text(at(prompt, 0) or prompt),
            response=text_of(at(responses, 0) or responses),
            tokens=None,
            settings=settings,
            scores=scores,
            extra={"doc": sample.get("doc")},
        )
        runs.append(latest[question])
    return table_of(runs, source, "lm-evaluation-harness", notes)


def _request(sample: Record) -> tuple[object, object]:
    """The prompt and the settings. Older releases wrote them as a list."""
    named = at(sample, "arguments", "gen_args_0")
    if named is not None:
        return at(named, "arg_0"), at(named, "arg_1")
    return at(sample, "arguments", 0, 0), at(sample, "arguments", 0, -1)


def _scores(sample: Record) -> Record:
    listed, answer_filter = sample.get("metrics"), cell(sample.get("filter"))
    suffix = "" if answer_filter in ("", "none") else f",{answer_filter}"
    return {
        name + suffix: value
        for name, value in sample.items()
        if (name in listed if isinstance(listed, list) else _is_metric(name, value))
    }


def _is_metric(name: str, value: object) -> bool:
    return isinstance(value, int | float) and name not in ("doc_id", "target")


def _model(results: Path) -> object:
    if not results.is_file():
        return None
    text, _ = decode(read_bytes(results), str(results), None, Notes())
    return next((mapping(each).get("model_name") for _, each in json_records(text, str(results))), None)
