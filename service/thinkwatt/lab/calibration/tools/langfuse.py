"""Langfuse's exports, from its tables, its blob storage or its API. Scores may be in files of their own."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache

from thinkwatt.lab.calibration.tools.records import (
    Numbered,
    Record,
    Run,
    at,
    cell,
    mapping,
    parsed,
    prompt_text,
    records,
    table_of,
    text_of,
    total,
)
from thinkwatt.lab.readers import Table
from thinkwatt.lab.readers.common import Notes, key, quoted

_LISTS = {"tags", "tracetags", "comments", "observations", "scores", "input", "output", "metadata"}
_plain = lru_cache(maxsize=1024)(key)


def recognises(record: Record) -> bool:
    return any(_kind(each) for each in _unwrapped(record))


def read(files: Sequence[tuple[Numbered, str, Notes]]) -> list[Table]:
    """A table for each file that holds generations, graded by the scores in any of the files."""
    generations: list[list[tuple[int, Record]]] = []
    trace_names: dict[str, object] = {}
    scores: dict[tuple[str, str], Record] = defaultdict(dict)
    for numbered, _, notes in files:
        generations.append([])
        for line, item in ((line, item) for line, record in numbered for item in _unwrapped(record)):
            kind, own_id, trace = _kind(item), cell(item.get("id")), cell(item.get("traceid"))
            if kind == "score":
                value = (
                    item.get("stringvalue") if item.get("datatype") == "CATEGORICAL" else item.get("value")
                )
                scores[trace, cell(item.get("observationid"))][cell(item.get("name"))] = value
            elif kind == "trace":
                trace_names[own_id] = item.get("name")
                scores[own_id, ""] |= _scores_in_columns(item)
            elif kind == "observation" and cell(item.get("type")).upper() == "GENERATION":
                scores[trace, own_id] |= _scores_in_columns(item)
                generations[-1].append((line, item))
            elif kind == "observation" and _model(item):
                notes.assume(
                    f"observations of the type {quoted(cell(item.get('type')))} name a model, but are left "
                    "out; only those of the type 'GENERATION' are runs"
                )
    calls = {(cell(item.get("traceid")), cell(item.get("id"))) for each in generations for _, item in each}
    calls_in = Counter(trace for trace, _ in calls)
    tables = []
    for found, (_, source, notes) in zip(generations, files, strict=True):
        runs = []
        for line, item in found:
            trace = cell(item.get("traceid"))
            if calls_in[trace] > 1 and scores[trace, ""]:
                notes.assume("a trace's score is not used where the trace has several generations")
            of_trace = scores[trace, ""] if calls_in[trace] == 1 else {}
            runs.append(
                _run(line, item, trace_names.get(trace), of_trace | scores[trace, cell(item.get("id"))])
            )
        if runs and not any(run.scores for run in runs):
            notes.assume("no generation has a score; give the export of the scores too")
        if runs:
            tables.append(table_of(runs, source, "Langfuse", notes, ranked=False))
    return tables


def _run(line: int, item: Record, trace_name: object, scores: Record) -> Run:
    return Run(
        line=line,
        id=item.get("id"),
        task_class=item.get("tracename") or trace_name or item.get("name"),
        model=_model(item),
        question_id=None,
        prompt=prompt_text(item.get("input")),
        response=text_of(parsed(item.get("output"))) or cell(item.get("output")),
        tokens=_tokens(item),
        settings=item.get("modelparameters"),
        scores=scores,
        extra={
            "name": item.get("name"),
            "environment": item.get("environment"),
            "metadata": mapping(item.get("metadata")),
        },
    )


def _model(item: Record) -> object:
    return item.get("model") or item.get("providedmodelname")


def _tokens(item: Record) -> object:
    """Usage is in buckets that do not overlap: `output` leaves out `output_reasoning_tokens`."""
    details = mapping(item.get("usagedetails"))
    generated = total(*(count for name, count in details.items() if name.startswith("output")))
    flat = (details.get("completion_tokens"), item.get("outputusage"), item.get("completiontokens"))
    # Langfuse writes 0 for a count that it never got.
    counts = (generated, at(mapping(item.get("usage")), "output"), *flat)
    return next((each for each in counts if each not in (None, 0, "", "0")), None)


def _scores_in_columns(item: Record) -> Record:
    """A table's export has a column for each score, which holds a list of its values."""
    found = {}
    for name, given in item["as written"].items():
        values = parsed(given)
        if isinstance(values, list) and values and not _plain(name).startswith(("tool", *_LISTS)):
            numbers = [each for each in values if isinstance(each, int | float)]
            found[name] = min(numbers) if numbers else values[0]
    return found


def _unwrapped(record: Record) -> Iterator[Record]:
    """The record and those inside it, with keys that are the same in camel and snake case."""
    outer = [record, *records(record.get("data")), *records([record.get("trace")])]
    inner = [
        each for parent in outer for name in ("observations", "scores") for each in records(parent.get(name))
    ]
    for each in (*outer, *inner):
        yield {_plain(name): value for name, value in each.items()} | {"as written": each}


def _kind(item: Record) -> str | None:
    if (
        "traceid" in item
        and "type" in item
        and item.keys() & {"starttime", "usagedetails", "modelparameters"}
    ):
        return "observation"
    if {"traceid", "name", "value"} <= item.keys() and item.keys() & {"datatype", "source", "observationid"}:
        return "score"
    if {"id", "timestamp", "name"} <= item.keys() and item.keys() & {"bookmarked", "htmlpath", "public"}:
        return "trace"
    return None
