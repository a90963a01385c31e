import json
from pathlib import Path

import pytest

from thinkwatt.errors import InputError

# The exact 90 % bound after n independent runs with no failure.
FIVE, FIFTY = (pytest.approx(0.1 ** (1 / n), abs=1e-4) for n in (5, 50))


def write(header, rows, name="log.csv"):
    Path(name).write_text("\n".join([header, *rows]) + "\n", encoding="utf-8")
    return name


def repeated(columns, cells):
    """Five questions, each run ten times."""
    rows = (f"sql,small,{900 + 10 * q + e},1," + cells.format(q=q, e=e) for q in range(5) for e in range(10))
    return write("task_class,model,tokens,correct," + columns, rows)


@pytest.mark.parametrize(
    "name",
    [
        "question_id",
        "doc_id",
        "sample_id",
        "id",
        "Problem ID",
        "itemIdx",
        "qid",
        "task_id",
        "question",
        "prompt",
        "problem_name",
        "user_prompt",
        "metadata.sample_id",
        "question.id",
    ],
)
def test_repeated_questions_are_noticed_under_any_usual_name(command, name):
    command("--outcomes", repeated(name, "q{q}"))
    assert command.curve().success[-1] == FIVE


@pytest.mark.parametrize(
    ("columns", "cells"),
    [
        ("id,doc_id", "{q}-{e},{q}"),
        ("question_id,prompt", "{q}-{e},What is {q}?"),
        ("sample_id,doc_id", "0,{q}"),
        ("prompt,id", "Answer briefly,{q}"),
        ("prompt,id", '"What is{q: >3}?",{q}-{e}'),
        ("sample_id,prompt", "{q},Question {q} with its choices in order {e}"),
        ("question,prompt", "Why {q}?,Example {e}. Why {q}?"),
    ],
)
def test_another_column_does_not_hide_the_repeats(command, columns, cells):
    command("--outcomes", repeated(columns, cells))
    assert command.curve().success[-1] == FIVE


def test_a_column_that_numbers_repetitions_is_not_taken_for_the_question(command):
    rows = (f"sql,small,900,1,{q},{e}" for q in range(50) for e in range(2))
    command("--outcomes", write("task_class,model,tokens,correct,doc_id,sample_id", rows))
    assert command.curve().success[-1] == FIFTY


@pytest.mark.parametrize("sample", ["{e}", "0"])
def test_an_id_that_the_prompts_contradict_is_not_taken_for_the_question(command, sample):
    logs = [
        write(
            "task_class,model,tokens,correct,prompt,sample_id",
            (
                f"sql,small,90{e},1,What is {q}?,{file}{sample.format(e=e)}"
                for q in range(50)
                for e in range(2)
            ),
            f"{file}.csv",
        )
        for file in "ab"
    ]
    command("--outcomes", *logs, "--no-classifier")
    assert command.curve().success[-1] == FIFTY


@pytest.mark.parametrize(
    ("columns", "cells"),
    [("aufgabe", "{q}"), ("doc_id,question_id", "{q},{q}-{e}"), ("task_id,prompt", "{q},Why {q}-{e}?")],
)
def test_a_column_that_may_show_repeats_and_is_not_used_gets_a_warning(command, columns, cells):
    assert f"values repeat in '{columns.split(',')[0]}'" in command("--outcomes", repeated(columns, cells))


def test_files_that_each_number_their_own_prompts_share_no_question(command):
    header = "task_class,model,tokens,correct,id,prompt"
    logs = (write(header, (f"sql,small,9,1,{q},{name} {q}" for q in range(25)), name) for name in "ab")
    command("--outcomes", *logs, "--no-classifier")
    assert command.curve().success[-1] == FIFTY


def test_flags_overrule_the_column_that_was_taken_for_the_question(command):
    log = repeated("doc_id,prompt", "{q},What is {q} + {e}?")
    assert "fitted on 50 prompts" in command("--outcomes", log, "--map", "question_id=prompt")
    command("--outcomes", log, "--set", "question_id=", "--no-classifier")
    assert command.curve().success[-1] == FIFTY


@pytest.mark.parametrize("field", ["prompt", "messages", "request"])
def test_a_list_of_chat_messages_is_read_as_its_last_user_message(command, field):
    def run(number):
        chat = [{"role": "system", "content": f"Run {number}"}, {"role": "user", "content": f"Q{number % 5}"}]
        prompt = {"messages": chat} if field == "request" else chat if number else "q0"
        return {"task_class": "sql", "model": "small", "tokens": 9, "correct": True, field: prompt}

    Path("log.jsonl").write_text("\n".join(json.dumps(run(number)) for number in range(50)))
    command("--outcomes", "log.jsonl")
    assert command.curve().success[-1] == FIVE


def test_repeats_that_cannot_be_told_apart_get_a_warning(command):
    assert "'epoch' suggests repeated questions" in command("--outcomes", repeated("epoch", "{e}"))
    assert "'epoch' suggests" in command("--outcomes", repeated("epoch,prompt", "{e},At {e}: why {q}?"))
    assert "repeat one question" in command("--outcomes", repeated("prompt", "Why?"))


def test_questions_are_matched_across_files_and_overlapping_exports_count_once(command):
    header = "task_class,model,tokens,correct,"
    epochs = [
        write(header + "doc_id", (f"sql,small,9{e},1,{q}" for q in range(5)), f"{e}.csv") for e in range(4)
    ]
    command("--outcomes", *epochs)
    assert command.curve().success[-1] == FIVE
    spans = {"a.csv": range(40), "b.csv": range(30, 50)}
    command(
        "--outcomes",
        *(write(header + "id", (f"sql,small,9,1,{n}" for n in spans[name]), name) for name in spans),
    )
    assert command.curve().success[-1] == FIFTY


def test_flags_map_columns_set_constants_and_choose_rows(command):
    rows = [
        f"llm-a,{700},{score},{split},x" for score, split in [(0.9, "test"), (0.1, "dev")] for _ in range(50)
    ]
    output = command(
        *("--outcomes", write("engine,n_out,rating,split,remark", rows), "--where", "split=test"),
        *("--map", "model=engine", "--map", "tokens=n_out", "--map", "correct=rating", "--pass-score", 0.9),
        *("--set", "task_class=sql", "--set", "token_budget=700", "--model-name", "llm-a=small"),
    )
    assert (command.curve().budgets, command.curve().success) == ((700,), (FIFTY,))
    assert "columns not used: 'split', 'remark'" in output


def test_tokens_are_estimated_only_when_asked_and_the_site_file_says_so(command):
    log = write("task_class,model,correct,response", ["sql,small,1," + "x" * 2000] * 50)
    with pytest.raises(InputError, match="--estimate-tokens"):
        command("--outcomes", log)
    assert "50 runs are estimated" in command("--outcomes", log, "--estimate-tokens")
    assert command.curve().expected_tokens == (500,)
    assert "TOKENS ESTIMATED" in Path("site.toml").read_text()


def test_an_effort_level_is_the_budget_that_the_site_gives_it(command):
    rows = ["sql,org/large,low,2000,0", "sql,org/large,high,8000,1"] * 50
    command("--outcomes", write("task_class,model,reasoning_effort,tokens,correct", rows))
    assert command.curve(model="org/large").budgets == (8000,)


@pytest.mark.parametrize("other", ["Code Review", "codereview", "code  review", "code_review"])
def test_classes_that_differ_in_case_or_spacing_are_pointed_out(command, other):
    log = write("task_class,model,tokens,correct", ["code review,small,5,1", f"{other},small,5,1"])
    assert "look alike" in command("--outcomes", log)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--map", "correct"], "NAME=VALUE"),
        (["--map", "grade=correct"], "left of the ="),
        (["--map", "correct=grade"], "no column 'grade'.*'correct'"),
        (["--where", "model=huge"], "no row is left with 'huge'.*'small'"),
        (["--where", "gpu=H100"], "no column 'gpu'"),
        (["--set", "correct=0.5"], "--pass-score"),
        (["--set", "model=org/large", "--set", "reasoning_effort=max"], "no effort level 'max'"),
        (["--pass-score", "nan"], "must be a number"),
        (["--levels", "3"], "no column 'prompt'"),
        (["absent.csv"], "cannot read absent.csv"),
    ],
)
def test_a_flag_that_does_not_fit_the_log_is_named(command, flags, message):
    with pytest.raises(InputError, match=message):
        command("--outcomes", write("task_class,model,tokens,correct", ["sql,small,5,1"]), *flags)
