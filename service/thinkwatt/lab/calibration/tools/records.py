"""What the tools' readers share: parsed JSON in, a table of graded runs out."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from thinkwatt.errors import InputError
from thinkwatt.lab.readers import Table
from thinkwatt.lab.readers.common import Notes, key, listing, quoted

Record = dict[str, Any]
# A record with its line in the file, or with its place in a JSON array or an archive.
Numbered = Sequence[tuple[int, Record]]

_MAX_DEPTH = 6
_MAX_EXTRA_COLUMNS = 200
_THINKING = ("thinkingtokenbudget", "thinkingbudget", "thinkingbudgettokens", "reasoningbudgettokens")
_THINKING_BY_API = ("budgettokens", "reasoningtokens")
_CAP = ("maxcompletiontokens", "maxoutputtokens", "maxtokens", "maxgentoks", "maxnewtokens", "numpredict")
_EFFORT = ("reasoningeffort", "effort", "thinkinglevel")
_GRADE_NAMES = ("correct", "correctness", "iscorrect", "accuracy", "acc", "exactmatch", "pass", "passed")


@dataclass(slots=True)
class Run:
    """`settings` are the request's parameters. `extra` holds what else a flag may want to map."""

    line: int
    id: object
    task_class: object
    model: object
    question_id: object
    prompt: str
    response: str
    tokens: object
    settings: object
    scores: Record
    extra: Record = field(default_factory=dict)


def table_of(runs: Sequence[Run], source: str, tool: str, notes: Notes, *, ranked: bool = True) -> Table:
    """`ranked` says that the tool lists its main score first."""
    scores = [dict(leaves(run.scores)) for run in runs]
    grade = _grade(list(dict.fromkeys(name for each in scores for name in each)), ranked, notes)
    rows = [
        {
            "id": run.id,
            "task_class": run.task_class,
            "model": run.model,
            **_limits(run.settings),
            "tokens": run.tokens,
            "correct": graded.get(grade),
            "question_id": run.question_id,
            "prompt": run.prompt,
            "response": run.response,
            **{f"scores.{name}": value for name, value in graded.items()},
            **dict(leaves(run.extra)),
        }
        for run, graded in zip(runs, scores, strict=True)
    ]
    columns = list(dict.fromkeys(name for row in rows for name in row))[:_MAX_EXTRA_COLUMNS]
    cells = {name: [cell(row.get(name)) for row in rows] for name in columns}
    # The chosen score stays, for --map, only where there is a choice.
    if sum(name.startswith("scores.") for name in cells) == 1:
        cells.pop(f"scores.{grade}", None)
    notes.assume(f"read as a log of {tool}")
    lines = np.array([run.line for run in runs], dtype=np.int64)
    return Table(source, tool, cells, lines, notes, decimal_mark=".")


def cell(value: object) -> str:
    if isinstance(value, str):
        # JSON can hold half of a surrogate pair, which no file can.
        return value.strip().encode(errors="replace").decode()
    return "" if value is None or isinstance(value, dict | list) else json.dumps(value)


def at(value: Any, *path: str | int) -> Any:
    """What lies at this path, or None."""
    for step in path:
        if isinstance(value, dict):
            value = value.get(step)
        elif isinstance(value, list) and isinstance(step, int) and value:
            value = value[step]
        else:
            return None
    return value


def mapping(value: object) -> Record:
    value = parsed(value)
    return value if isinstance(value, dict) else {}


def records(value: object) -> list[Record]:
    return [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []


def total(*counts: object) -> float | None:
    """Of those that are numbers, or digits as text; None if none is."""
    given = (float(each) if isinstance(each, str) and each.isdecimal() else each for each in counts)
    numbers = [each for each in given if isinstance(each, int | float)]
    return sum(numbers) if numbers else None


def parsed(value: object) -> Any:
    """Tools write nested JSON as a string wherever their format is flat."""
    if isinstance(value, str) and value[:1] in ("[", "{"):
        try:
            return json.loads(value)
        except (ValueError, RecursionError):
            return value
    return value


def leaves(record: Mapping[str, Any], prefix: str = "", depth: int = 0) -> Iterator[tuple[str, object]]:
    for name, value in record.items():
        if isinstance(value, dict) and depth < _MAX_DEPTH:
            yield from leaves(value, f"{prefix}{name}.", depth + 1)
        elif value is not None and not isinstance(value, dict | list):
            yield prefix + name, value


def prompt_text(given: object) -> str:
    """The text itself, or that of a conversation's last user message."""
    value = parsed(given)
    messages = records(at(value, "messages") or value)
    if asked := [each for each in messages if each.get("role") == "user"]:
        return text_of(asked[-1])
    return given if isinstance(given, str) else text_of(value) or (json.dumps(value) if value else "")


def chat_prompts(record: Record, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, str]]:
    """The dotted name and the prompt of each field that holds a conversation."""
    for name, value in record.items():
        if isinstance(value, dict) and depth < _MAX_DEPTH:
            yield from chat_prompts(value, f"{prefix}{name}.", depth + 1)
        elif any(each.get("role") == "user" for each in records(value)):
            yield prefix + name, cell(prompt_text(value))


def text_of(value: object, depth: int = 0) -> str:
    """All the text of a message or of its parts, thinking included."""
    if isinstance(value, dict):
        value = [
            value.get(name) for name in ("reasoning", "reasoning_content", "thinking", "content", "text")
        ]
    if isinstance(value, list) and depth < _MAX_DEPTH:
        return "\n".join(filter(None, (text_of(each, depth + 1) for each in value)))
    return value if isinstance(value, str) else ""


def json_records(text: str, source: str) -> Numbered:
    """The objects of a JSON document, of a JSON array, or of JSON Lines."""
    try:
        try:
            values = json.loads(text)
            numbered = list(enumerate(values if isinstance(values, list) else [values], 1))
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise InputError(f"{source}, line {error.lineno}: not valid JSON ({error.msg})") from None
            lines = enumerate(text.split("\n"), 1)
            numbered = [(number, _line(line, number, source)) for number, line in lines if line.strip()]
    except (RecursionError, ValueError):
        raise InputError(f"{source}: the JSON is nested too deeply or a number is too long") from None
    return [(number, value) for number, value in numbered if isinstance(value, dict)]


def _line(line: str, number: int, source: str) -> object:
    try:
        return json.loads(line)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source}, line {number}: not valid JSON ({error.msg}); correct or remove it"
        ) from None


def _limits(settings: object) -> Record:
    """The thinking budget, in any engine's dialect. Failing that, the cap on all tokens stands for it."""
    found = {key(name.rpartition(".")[2]): value for name, value in leaves(mapping(settings))}
    thinking, effort, cap = (
        next((found[name] for name in names if name in found), None)
        for names in (_THINKING + _THINKING_BY_API, _EFFORT, _CAP)
    )
    if thinking is not None:
        return {"token_budget": thinking, "reasoning_effort": None}
    return {"token_budget": cap, "reasoning_effort": effort}


def _grade(names: list[str], ranked: bool, notes: Notes) -> str:
    if len(names) < 2:
        return "".join(names)
    usual = names if ranked else [name for name in names if key(name) in _GRADE_NAMES]
    columns = [f"scores.{name}" for name in names]
    default = (
        f"by default, correct is {quoted('scores.' + usual[0])}" if usual else "no score is the obvious grade"
    )
    notes.assume(f"{default}; --map correct=COLUMN chooses among {listing(columns, 10)}")
    return usual[0] if usual else ""
