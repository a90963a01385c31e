"""Graded runs, from any number of tables, as one log."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from sys import intern

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.errors import InputError
from thinkwatt.lab.calibration.columns import MODEL, TOKENS, counts, keep, names, refuse, rows_by
from thinkwatt.lab.calibration.questions import (
    hidden_repeats,
    number_questions,
    question_column,
    repetition_column,
)
from thinkwatt.lab.calibration.tools.records import prompt_text
from thinkwatt.lab.readers import Table
from thinkwatt.lab.readers.common import Mask, is_missing, listing, quoted
from thinkwatt.lab.readers.table import matching
from thinkwatt.routing.catalog import Model

# Our name for each column, then the others that it goes by.
COLUMNS = {
    "task_class": ("class", "task_type"),
    "model": MODEL[1:],
    "token_budget": ("budget", "thinking_budget", "thinking_token_budget"),
    "reasoning_effort": (),
    "tokens": TOKENS[1:],
    "correct": ("is_correct",),
    "question_id": (),
    "prompt": ("messages",),
    "response": ("completion", "output"),
}
CHARACTERS_PER_TOKEN = 4
# llama.cpp and Gemini write an unlimited budget as -1.
_UNCAPPED = frozenset({"uncapped", "unlimited", "inf", "infinity", "∞", "-1", "-1.0"})
_TASK_ID = ("cursor", "id", "task_id")


@dataclass(frozen=True, slots=True)
class Reading:
    """The user's choices, named as the flags are. `model_names` maps a log's name to the site's."""

    pass_score: float | None = None
    estimate_tokens: bool = False
    model_names: Mapping[str, str] = field(default_factory=dict)
    levels: int | None = None
    no_classifier: bool = False


@dataclass(frozen=True, slots=True)
class Runs:
    """One model's rows on one class. An uncapped run has an infinite budget."""

    budgets: Floats
    tokens: Floats
    correct: Mask
    questions: list[str] | None


@dataclass(frozen=True, slots=True)
class Log:
    """A class or a prompt is "" where the log has none. Rows of one question share a label in `questions`."""

    classes: list[str]
    models: list[str]
    budgets: Floats
    tokens: Floats
    estimated: Mask
    correct: Mask
    prompts: list[str]
    questions: list[str]

    def runs(self) -> dict[tuple[str, str], Runs]:
        """By class and model, without the rows that have no class."""
        found = {}
        for (task_class, model), rows in rows_by(zip(self.classes, self.models, strict=True)).items():
            if task_class:
                questions = [self.questions[row] for row in rows]
                repeated = questions if len(set(questions)) < len(rows) else None
                found[task_class, model] = Runs(
                    self.budgets[rows], self.tokens[rows], self.correct[rows], repeated
                )
        return found


def read_log(tables: Sequence[Table], models: Mapping[str, Model], reading: Reading) -> Log:
    """What is assumed or left out goes into each table's notes."""
    if not (tables := [table for table in tables if len(table)]):
        raise InputError("--where leaves no graded run")
    by_class = reading.levels is None and any(_filled(table, "task_class") for table in tables)
    seen: set[tuple[str, ...]] = set()
    usable = [_usable_rows(table, by_class, seen) for table in tables]
    parts = [_read(table, by_class, models, reading) for table in usable if len(table)]
    if not parts:
        raise InputError(
            f"{tables[0].source} has no row with both a {'task_class' if by_class else 'prompt'} and a value "
            f"in correct; --map correct=COLUMN takes the grade from one of {listing(tables[0].columns)}"
            + "".join(f"\nnote: {note}" for note in tables[0].notes.assumptions)
        )
    classes, model_names, prompts, ids = (
        list(chain.from_iterable(getattr(part, name) for part in parts))
        for name in ("classes", "models", "prompts", "questions")
    )
    budgets, tokens, estimated, correct = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("budgets", "tokens", "estimated", "correct")
    )
    questions = number_questions(classes, ids, prompts)
    return Log(classes, model_names, budgets, tokens, estimated, correct, prompts, questions)


def _find(table: Table, name: str) -> str | None:
    return table.find(name, *COLUMNS[name])


def _filled(table: Table, name: str) -> str | None:
    """For a column that may be absent: an empty one is as good as none."""
    column = _find(table, name) if name in ("task_class", "model", "tokens") else None
    column = column or next(
        (each for alias in (name, *COLUMNS[name]) for each in matching(alias, table.columns)), None
    )
    return column if column and any(table.cells[column]) else None


def _text_column(table: Table, name: str) -> str | None:
    """Some logs count tokens under `prompt` and `completion`."""
    column = _filled(table, name)
    is_count = column != name and column and all(cell.isdigit() for cell in table.cells[column] if cell)
    return None if is_count else column


def _lacks(table: Table, name: str, hint: str) -> InputError:
    filled = [column for column, cells in table.cells.items() if any(cells)]
    return InputError(f"{table.source} has no column {quoted(name)}; it has {listing(filled)}. {hint}")


def _usable_rows(table: Table, by_class: bool, seen: set[tuple[str, ...]]) -> Table:
    sorted_by = _filled(table, "task_class") if by_class else _text_column(table, "prompt")
    if sorted_by is None:
        raise _lacks(
            table,
            "task_class" if by_class or not _filled(table, "task_class") else "prompt",
            "Give --map task_class=COLUMN or --set task_class=NAME, "
            "or --map prompt=COLUMN to learn classes from text",
        )
    grade = _find(table, "correct")
    if grade is None:
        raise _lacks(table, "correct", "Name the grade with --map correct=COLUMN")
    table = _without_repeats(table, seen)
    table = keep(
        table,
        [bool(cell) for cell in table.text(sorted_by)],
        "with no " + ("task class" if by_class else "prompt"),
    )
    return keep(table, [not is_missing(cell) for cell in table.text(grade)], "with no grade")


def _read(table: Table, by_class: bool, site: Mapping[str, Model], reading: Reading) -> Log:
    blank = [""] * len(table)
    found = {name: _filled(table, name) for name in COLUMNS} | {"prompt": _text_column(table, "prompt")}
    found["question_id"] = question_column(table, found["prompt"])
    if found["model"] is None:
        raise _lacks(table, "model", "Give --map model=COLUMN or --set model=NAME")
    models = _site_names(table, names(table, found["model"]), site, reading)
    tokens, estimated = _tokens(table, found["tokens"], reading)
    budgets = _at_effort_levels(table, found["reasoning_effort"], _budgets(table), models, site)
    # A prompt recurs for every model, budget and sample, and is held once.
    prompts = list(map(intern, table.text(found["prompt"]))) if found["prompt"] else blank
    texts = {prompt: prompt_text(prompt) for prompt in set(prompts)}
    classes = names(table, found["task_class"]) if by_class and found["task_class"] else blank
    ids = list(table.cells[found["question_id"]]) if found["question_id"] else blank
    correct = _grades(table, table.require("correct", *COLUMNS["correct"]), reading.pass_score)
    log = Log(classes, models, budgets, tokens, estimated, correct, [texts[each] for each in prompts], ids)
    _note_columns(table, found, log)
    return log


def _note_columns(table: Table, found: Mapping[str, str | None], log: Log) -> None:
    def repeat(labels: list[str]) -> bool:
        return any(labels) and len(set(zip(log.classes, log.models, labels, strict=True))) < len(table)

    id_column = found["question_id"]
    if id_column and id_column != "question_id" and repeat(log.questions):
        table.notes.assume(
            f"rows with the same {quoted(id_column)} are taken as runs of one question; "
            "--map question_id=COLUMN names another"
        )
    if not (repeat(log.questions) or repeat(log.prompts)) and (column := repetition_column(table)):
        table.notes.assume(
            f"{quoted(column)} suggests repeated questions, but no column tells which; the promises are too "
            "bold unless you give --map question_id=COLUMN"
        )
    others = [name for name, cells in table.cells.items() if name not in found.values() and any(cells)]
    if hidden := hidden_repeats(table, others, log.questions if id_column else log.prompts):
        table.notes.assume(
            f"values repeat in {listing(hidden, 10)}; if that marks runs of one question, the promises are "
            "too bold unless you give --map question_id=COLUMN"
        )
    task_id = table.find(*_TASK_ID)
    if unused := [name for name in others if name != task_id]:
        table.notes.assume(f"columns not used: {listing(unused)}")


def _site_names(table: Table, logged: list[str], site: Mapping[str, Model], reading: Reading) -> list[str]:
    """Tools put a provider before the model, as in openai/Qwen3-8B or openai:chat:Qwen3-8B."""
    renamed = {}
    for name in dict.fromkeys(logged):
        tails = [name, *(name[mark.end() :] for mark in re.finditer("[/:]", name))]
        given = next((reading.model_names[each] for each in tails if each in reading.model_names), None)
        renamed[name] = given or next((each for each in tails if each in site), name)
        if renamed[name] != name:
            table.notes.assume(f"the model {quoted(name)} is taken as the site's {quoted(renamed[name])}")
    return [renamed[name] for name in logged]


def _grades(table: Table, column: str, pass_score: float | None) -> Mask:
    if pass_score is None:
        try:
            return table.booleans(column)
        except InputError as error:
            raise InputError(f"{error}; for scores, give the least that passes as --pass-score") from None
    if not np.isfinite(pass_score):
        raise InputError(f"--pass-score must be a number, such as 0.5, and is {pass_score}")
    words = {"true": "1", "false": "0"}
    cells = [words.get(cell.lower(), cell) for cell in table.cells[column]]
    return replace(table, cells={**table.cells, column: cells}).numbers(column) >= pass_score


def _tokens(table: Table, column: str | None, reading: Reading) -> tuple[Floats, Mask]:
    """The counts, and which of them are estimates."""
    tokens = counts(table, column) if column else np.full(len(table), np.nan)
    missing, response = np.isnan(tokens), _text_column(table, "response")
    if missing.any() and reading.estimate_tokens and response:
        lengths = np.array([len(cell) for cell in table.cells[response]])
        return np.where(missing, np.ceil(lengths / CHARACTERS_PER_TOKEN), tokens), missing
    offer = "--estimate-tokens makes a marked estimate from the length of each response"
    offer += "" if response else ", given --map response=COLUMN"
    if column is None:
        raise _lacks(table, "tokens", f"With no token counts to name by --map tokens=COLUMN, {offer}")
    # Leaving such rows out would flatter the model, since it is failed runs that tend to lack a count.
    refuse(
        table,
        column,
        missing,
        f"is no count; give the tokens generated, or 0 if there were none, or else {offer}",
    )
    return tokens, missing


def _budgets(table: Table) -> Floats:
    column = _find(table, "token_budget")
    if column is None:
        if not _filled(table, "reasoning_effort"):
            table.notes.assume("there is no column 'token_budget', so every run is taken as uncapped")
        return np.full(len(table), np.inf)
    cells = ["" if cell.lower() in _UNCAPPED else cell for cell in table.cells[column]]
    budgets = counts(replace(table, cells={**table.cells, column: cells}), column)
    # The least budget that a site file can hold is one token, which is as good as no thinking.
    return np.where(np.isnan(budgets), np.inf, np.maximum(budgets, 1.0))


def _at_effort_levels(
    table: Table, column: str | None, budgets: Floats, models: list[str], site: Mapping[str, Model]
) -> Floats:
    """A run at an effort level is at the budget that the site file gives that level."""
    efforts = table.text(column) if column else [""] * len(table)
    for (model, effort), rows in rows_by(zip(models, efforts, strict=True)).items():
        if not effort or model not in site:
            continue
        levels = {level: tokens for tokens, level in site[model].engine.levels}
        if effort in levels:
            budgets[rows] = levels[effort]
        elif levels:
            raise InputError(
                f"{table.where(rows[0])}: {quoted(model)} has no effort level {quoted(effort)}; "
                f"the site file gives it {listing(levels)}"
            )
        else:
            table.notes.assume(
                f"{quoted(model)} ran at the effort {quoted(effort)}, which the site will not ask for; "
                "give the model effort_levels, or its promises may not hold"
            )
    return budgets


def _without_repeats(table: Table, seen: set[tuple[str, ...]]) -> Table:
    """Overlapping exports hold a task twice. An id that rows share while differing is not a task's id."""
    column = table.find(*_TASK_ID)
    if column is None:
        return table
    ids, rows = table.cells[column], list(zip(*table.cells.values(), strict=True))
    firsts: dict[str, tuple[str, ...]] = {}
    if any(task and firsts.setdefault(task, row) != row for task, row in zip(ids, rows, strict=True)):
        return table
    new = []
    for task, row in zip(ids, rows, strict=True):
        new.append(not task or row not in seen)
        seen.add(row)
    return keep(table, new, "that repeats an earlier one, id and all")
