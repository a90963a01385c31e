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
    "|(question|problem)(text|name|title)?"
)
# These may as well number a repetition, so they count only where no prompt has two of their values.
_OF_A_ROW = re.compile(
    f"(meta|metadata)?((sample|row|record|entry|data|custom|unique)?{_NUMBER}|item|example|instance|doc|case)"
)
# These may as well belong to a template, so they count only where there are no prompts.
_OF_A_TEMPLATE = re.compile(f"(meta|metadata)?(task|test|prompt|input){_NUMBER}")
_TEXT = re.compile("(user)?(query|input|instruction|prompt|message)(text)?|text")
_REPETITION = re.compile(f"(epoch|repeat|repetition|trial|attempt|rollout|seed){_NUMBER}?")


def question_column(table: Table, prompt_column: str | None) -> str | None:
    """Of the columns that may name a question, that which makes the fewest questions, but more than one."""
    if any(table.cells.get("question_id", ())):
        return "question_id"
    # A prompt that never varies is a template, and tells nothing of the questions.
    prompts = table.cells[prompt_column] if prompt_column and _count(table.cells[prompt_column]) > 1 else None
    filled = [name for name, cells in table.cells.items() if name != prompt_column and any(cells)]
    candidates = [name for name in filled if _names_a_question(name)]
    if prompts is None:
        candidates += _named(filled, _TEXT)
        candidates = candidates or _named(filled, _OF_A_ROW, _OF_A_TEMPLATE)
    elif not candidates:
        candidates = [name for name in _named(filled, _OF_A_ROW) if _joins(table.cells[name], prompts)]
    counts = {name: _count(table.cells[name]) for name in candidates}
    return min(counts, key=lambda name: (counts[name] == 1, counts[name]), default=None)


def hidden_repeats(table: Table, unused: Sequence[str], questions: Sequence[str]) -> list[str]:
    """The unused columns by which there would be fewer questions than `questions` tell apart.

    Where nothing tells them apart, a column of any name may. Otherwise its name must suggest it.
    """
    if not any(questions):
        return [name for name in unused if 1 < _count(table.cells[name]) <= len(table) / 2]
    return [
        name
        for name in unused
        if (_names_a_question(name) or _named([name], _OF_A_ROW, _OF_A_TEMPLATE, _TEXT))
        and _joins(table.cells[name], questions)
    ]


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
    plain = {prompt: " ".join(normalize("NFKC", prompt).casefold().split()) for prompt in set(prompts)}
    for task_class, each in rows_by(classes).items():
        rows = each.tolist()
        choices = [ids[row] for row in rows], [plain[prompts[row]] for row in rows]
        # One value throughout may be a template's name, so it is believed only if nothing else is given.
        labels = min(choices, key=lambda cells: (not any(cells), _count(cells) == 1, _count(cells)))
        for row, label in zip(rows, labels, strict=True):
            # A row that names no question is a question of its own.
            questions[row] = str(numbers.setdefault((task_class, label or row), len(numbers)))
    return questions


def _names_a_question(column: str) -> bool:
    return any(_OF_A_QUESTION.fullmatch(name) for name in (key(column), _last(column)))


def _named(columns: Sequence[str], *patterns: re.Pattern[str]) -> list[str]:
    return [name for name in columns if any(pattern.fullmatch(key(name)) for pattern in patterns)]


def _joins(cells: Sequence[str], questions: Sequence[str]) -> bool:
    """Whether the cells put whole questions together, and into more than one group."""
    pairs = {pair for pair in zip(questions, cells, strict=True) if all(pair)}
    return 1 < len({cell for _, cell in pairs}) < len(pairs) == len(dict(pairs))


def _count(cells: Sequence[str]) -> int:
    return len(set(cells) - {""}) + sum(not cell for cell in cells)


def _last(name: str) -> str:
    return key(name.rpartition(".")[2])
