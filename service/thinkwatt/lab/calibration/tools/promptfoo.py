"""promptfoo's results, as `promptfoo eval --output` writes them in JSON or JSON Lines."""

import json
from collections.abc import Iterator

from thinkwatt.lab.calibration.tools.records import (
    Numbered,
    Record,
    Run,
    at,
    cell,
    mapping,
    prompt_text,
    records,
    table_of,
    total,
)
from thinkwatt.lab.readers import Table
from thinkwatt.lab.readers.common import Notes

_CALL_FAILED = 2


def recognises(record: Record) -> bool:
    return any(
        isinstance(each.get("provider"), dict) and "success" in each and each.keys() & {"vars", "testCase"}
        for each in _results(record)[:1]
    )


def read(documents: Numbered, source: str, notes: Notes) -> Table:
    runs = [run for line, document in documents for run in _runs(document, line, notes)]
    return table_of(runs, source, "promptfoo", notes)


def _results(document: Record) -> list[Record]:
    return records(at(document, "results", "results") or document.get("results")) or [document]


def _runs(document: Record, first_line: int, notes: Notes) -> Iterator[Run]:
    providers = records(at(document, "config", "providers"))
    for line, result in enumerate(_results(document), first_line):
        provider, response = mapping(result.get("provider")), mapping(result.get("response"))
        variables = result.get("vars") or at(result, "testCase", "vars")
        settings = provider.get("config") or _settings(provider, providers, notes)
        yield Run(
            line=line,
            id=result.get("id"),
            task_class=cell(at(document, "config", "description"))[:200] or "default",
            model=provider.get("id"),
            # A repeated test gets a new index, but keeps its variables.
            question_id=json.dumps(variables, sort_keys=True) if variables else None,
            prompt=prompt_text(at(result, "prompt", "raw")),
            response=output
            if isinstance(output := response.get("output") or "", str)
            else json.dumps(output),
            tokens=_tokens(mapping(response.get("tokenUsage"))),
            settings=mapping(settings) | mapping(at(result, "prompt", "config")),
            scores={"success": result.get("success")} | mapping(result.get("namedScores"))
            if _is_graded(result)
            else {},
            extra={
                "provider": {"label": provider.get("label")},
                "description": at(result, "testCase", "description"),
                "score": result.get("score"),
                "vars": variables,
                "metadata": at(result, "testCase", "metadata"),
            },
        )


def _is_graded(result: Record) -> bool:
    """A test with no assertion always succeeds, and a call that failed says nothing of the model."""
    failed = result.get("failureReason") == _CALL_FAILED or at(result, "response", "error")
    unchecked = at(result, "gradingResult", "reason") == "No assertions"
    return not (failed or unchecked or result.get("response") is None)


def _tokens(usage: Record) -> float | None:
    """For some providers `completion` leaves out the thinking, which `total` then shows."""
    completion, everything, prompt = (total(usage.get(name)) for name in ("completion", "total", "prompt"))
    thinking = total(at(usage, "completionDetails", "reasoning"))
    if completion is not None and thinking and everything == (prompt or 0) + completion + thinking:
        return completion + thinking
    # An answer from the cache has a total alone, beside which other counts are absent or 0.
    return None if not completion and usage.get("cached") else completion


def _settings(provider: Record, providers: list[Record], notes: Notes) -> object:
    own = provider.get("id"), provider.get("label") or None
    found = [each.get("config") for each in providers if (each.get("id"), each.get("label") or None) == own]
    if any(each != found[0] for each in found):
        notes.assume(
            "providers with one id and different settings need labels; their runs are taken as uncapped"
        )
        return None
    return found[0] if found else None
