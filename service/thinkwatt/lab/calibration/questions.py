"""Which runs asked the same question. Ten runs of each of five questions are worth five, not fifty."""

import re
from collections.abc import Sequence
from unicodedata import normalize

from thinkwatt.lab.calibration.columns import rows_by
from thinkwatt.lab.readers import Table
from thinkwatt.lab.readers.common import key

_NUMBER = "(id|uid|uuid|idx|index|no|num|number|hash|key)"
_OF_A_QUESTION = re.compile(
    f"(q|question|doc|document|problem|item|datasetitem|example|instance|case|testcase|query){_NUMBER}"
)
_TEXT = re.compile("(question|problem|query|input|instruction|prompt)(text)?")
# These may as well number a template or a repetition, so they count only where nothing better does.
_OF_ANYTHING = re.compile(
    f"(sample|task|test|prompt|input|row|record|data|custom|unique)?{_NUMBER}|item|example|doc|case"
)
_REPETITION = re.compile(f"(epoch|repeat|repetition|trial|attempt|rollout|seed){_NUMBER}?")


def question_column(table: Table, prompt_column: str | None) -> str | None:
    """Of the columns that may name a question, that which makes the fewest questions, but more than one."""
    if any(table.cells.get("question_id", ())):
        return "question_id"
    # A prompt that never varies is a template, and tells nothing of the questions.
    has_prompts = prompt_column is not None and _count(table.cells[prompt_column]) > 1
    filled = [name for name, cells in table.cells.items() if name != prompt_column and any(cells)]
    candidates = [
        name
        for name in filled
        if _OF_A_QUESTION.fullmatch(_last(name)) or (_TEXT.fullmatch(key(name)) and not has_prompts)
    ]
    if not candidates and not has_prompts:
        candidates = [name for name in filled if _OF_ANYTHING.fullmatch(key(name))]
    counts = {name: _count(table.cells[name]) for name in candidates}
    return min(counts, key=lambda name: (counts[name] == 1, counts[name]), default=None)


def repetition_column(table: Table) -> str | None:
    """A column that shows that questions were repeated, without saying which."""
    return next(
        (
            name
            for name, cells in table.cells.items()
            if _REPETITION.fullmatch(_last(name)) and len(set(cells)) > 1
        ),
        None,
    )


def number_questions(classes: Sequence[str], ids: Sequence[str], prompts: Sequence[str]) -> list[str]:
    """Each row's question. A class goes by its ids or by its prompts, whichever repeat more."""
    numbers: dict[tuple[str, str | int], int] = {}
    questions = [""] * len(classes)
    plain = {prompt: " ".join(normalize("NFKC", prompt).split()) for prompt in set(prompts)}
    for task_class, each in rows_by(classes).items():
        rows = each.tolist()
        choices = [ids[row] for row in rows], [plain[prompts[row]] for row in rows]
        # One value throughout may be a template's name, so it is believed only if nothing else is given.
        labels = min(choices, key=lambda cells: (not any(cells), _count(cells) == 1, _count(cells)))
        for row, label in zip(rows, labels, strict=True):
            # A row that names no question is a question of its own.
            questions[row] = str(numbers.setdefault((task_class, label or row), len(numbers)))
    return questions


def _count(cells: Sequence[str]) -> int:
    return len(set(cells) - {""}) + sum(not cell for cell in cells)


def _last(name: str) -> str:
    return key(name.rpartition(".")[2])
