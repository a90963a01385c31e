"""The records are cut down from the layouts of Inspect AI 0.3.298, lm-eval, promptfoo 0.120 and Langfuse."""

import csv
import gzip
import json
import struct
import zipfile
import zlib
from pathlib import Path

import pyarrow as pa
import pytest

from thinkwatt.errors import InputError
from thinkwatt.lab.calibration.log_files import open_logs

OURS = ("task_class", "model", "token_budget", "tokens", "correct", "prompt")


def rows(*paths, columns=OURS):
    tables = open_logs([Path(path) for path in paths])
    return [row for table in tables for row in zip(*(table.cells[name] for name in columns), strict=True)]


def save(name, *values, encoding="utf-8", **style):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("".join(json.dumps(each, **style) + "\n" for each in values), encoding=encoding)
    return name


INSPECT = {
    "status": "success",
    "eval": {
        "task": "inspect_evals/sql",
        "model": "openai-api/local/small",
        "model_generate_config": {"max_tokens": 1524, "extra_body": {"thinking_token_budget": 500}},
    },
}
SAMPLES = [
    {
        "id": 1,
        "epoch": epoch,
        "input": "short",
        "messages": [
            {"role": "system", "content": "Be brief."},
            {"role": "user", "content": [{"type": "text", "text": "attachment://f00"}]},
            {"role": "assistant", "content": "3"},
            {"role": "user", "content": "Are you sure?"},
        ],
        "attachments": {"f00": "Größe?"},
        "scores": {"match": {"value": value}} if value else None,
        "model_usage": {
            "openai/grader": {"output_tokens": 7},
            "openai-api/local/small": {"output_tokens": 103},
        },
    }
    for epoch, value in enumerate(["C", "I", None], 1)
]
INSPECT_ROWS = [("sql", "openai-api/local/small", "500", "103", grade, "Größe?") for grade in ("1", "0", "")]


def archive(name, zstandard):
    members = {"header.json": INSPECT} | {f"samples/1_epoch_{each['epoch']}.json": each for each in SAMPLES}
    with zipfile.ZipFile(name, "w", zipfile.ZIP_STORED if zstandard else zipfile.ZIP_DEFLATED) as file:
        for member, value in members.items():
            data = json.dumps(value).encode()
            if not zstandard:
                file.writestr(member, data)
                continue
            # Two frames, as Inspect AI writes for a long sample. The directory is what a reader goes by.
            file.writestr(
                member, b"".join(pa.compress(part, "zstd", asbytes=True) for part in (data[:9], data[9:]))
            )
            info = file.getinfo(member)
            info.compress_type, info.file_size, info.CRC = 93, len(data), zlib.crc32(data)
    return name


@pytest.mark.parametrize("zstandard", [False, True])
def test_an_inspect_archive_gives_the_models_own_tokens_and_its_first_prompt(command, zstandard):
    assert rows(archive("a.eval", zstandard)) == INSPECT_ROWS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_inspects_json_is_read_however_it_was_saved(command, encoding):
    log = save("a.json", INSPECT | {"samples": SAMPLES}, encoding=encoding, indent=2, ensure_ascii=False)
    Path("a.gz").write_bytes(gzip.compress(Path(log).read_bytes()))
    assert rows(log) == rows("a.gz") == INSPECT_ROWS


def test_a_model_that_grades_itself_is_not_charged_for_that_in_a_single_turn(command):
    one_turn = SAMPLES[0] | {"output": {"usage": {"output_tokens": 60}}}
    two_turns = one_turn | {"messages": one_turn["messages"] * 2}
    log = save("a.json", INSPECT | {"samples": [one_turn, two_turns]})
    assert rows(log, columns=["tokens"]) == [("60",), ("103",)]


def test_a_damaged_archive_is_named(command):
    whole = Path(archive("a.eval", True)).read_bytes()
    start = 30 + struct.unpack_from("<H", whole, 26)[0]
    for broken in (whole[:-30], whole[: start + 40] + b"????" + whole[start + 44 :]):
        Path("a.eval").write_bytes(broken)
        with pytest.raises(InputError, match=r"a\.eval is a damaged archive"):
            rows("a.eval")


def test_a_folder_of_logs_calibrates_the_sites_model_and_counts_epochs_as_one_question(command):
    for question in range(5):
        samples = [SAMPLES[0] | {"id": question, "messages": [], "input": f"{question}?"}] * 10
        save(f"logs/{question}.json", INSPECT | {"samples": samples, "status": "cancelled"})
    save("logs/logs.json", {"0.json": INSPECT})
    assert "and 4 more: the evaluation did not finish" in command("--outcomes", "logs")
    assert command.curve().samples == 5


def lm_eval_sample(answer_filter, score, request=None):
    chat = json.dumps([{"role": "user", "content": "1 + 2?"}])
    return {
        "doc_id": 0,
        "doc": {"id": "a"},
        "target": 3,
        "arguments": {"gen_args_0": {"arg_0": [chat], "arg_1": request or {"max_gen_toks": 900}}},
        "resps": [["It is 3." * 50]],
        "filter": answer_filter,
        "metrics": ["exact_match"],
        "exact_match": score,
    }


def test_lm_evals_filters_are_scores_of_one_run_and_its_model_is_in_the_results(command):
    time = "2026-12-20T06-31-46.466156"
    save(f"out/samples_sql_{time}.jsonl", lm_eval_sample("strict", 0.0), lm_eval_sample("loose", 1.0))
    save(f"out/results_{time}.json", {"results": {}, "configs": {}, "model_name": "org/small"})
    assert rows("out") == [("sql", "org/small", "900", "", "0.0", "1 + 2?")]
    with pytest.raises(InputError, match=r"no token counts.*--estimate-tokens"):
        command("--outcomes", "out")
    command("--outcomes", "out", "--estimate-tokens", "--map", "correct=scores.exact_match,loose")
    assert (command.curve().expected_tokens, command.curve().success) == (
        (100,),
        (pytest.approx(0.1, abs=1e-3),),
    )


def test_lm_evals_samples_without_a_model_or_a_generation_are_refused(command):
    with pytest.raises(InputError, match="--set model="):
        command("--outcomes", save("samples_sql.jsonl", lm_eval_sample("none", 1.0)))
    with pytest.raises(InputError, match="log-likelihood"):
        rows(save("samples_sql.jsonl", lm_eval_sample("none", 1.0, " A")))


def promptfoo_result(success=True, reason="All assertions passed", usage=None, **more):
    usage = usage or {"total": 114, "prompt": 11, "completion": 103, "completionDetails": {"reasoning": 90}}
    return {
        "provider": {"id": "openai:chat:small", "label": "tight"},
        "prompt": {"raw": "What is 1 + 2?"},
        "vars": {"q": "1 + 2"},
        "response": {"output": "3", "tokenUsage": usage},
        "success": success,
        "gradingResult": {"reason": reason},
    } | more


def test_promptfoos_results_are_graded_only_where_something_was_checked(command):
    results = [
        promptfoo_result(),
        promptfoo_result(
            False,
            usage={"total": 114, "prompt": 11, "completion": 13, "completionDetails": {"reasoning": 90}},
        ),
        promptfoo_result(reason="No assertions"),
        promptfoo_result(False, failureReason=2),
        promptfoo_result(usage={"total": 114, "cached": 114}),
    ]
    providers = [
        {"id": "openai:chat:small", "label": label, "config": {"thinking": {"budget_tokens": budget}}}
        for label, budget in (("loose", 9000), ("tight", 1024))
    ]
    whole = {"results": {"results": results}, "config": {"description": "sql", "providers": providers}}
    found = rows(save("r.json", whole))
    assert found[0] == ("sql", "openai:chat:small", "1024", "103", "true", "What is 1 + 2?")
    expected = [("103", "true"), ("103", "false"), ("103", ""), ("103", ""), ("", "true")]
    assert [row[3:5] for row in found] == expected
    assert rows(save("r.jsonl", *results), columns=("tokens", "correct")) == expected


def generation(number, **more):
    return {
        "id": f"g{number}",
        "traceId": f"t{number}",
        "type": "GENERATION",
        "name": "llm",
        "model": "small",
        "modelParameters": {"max_tokens": 900},
        "input": {"messages": [{"role": "user", "content": 'Say "hi",\nplease'}]},
        "usageDetails": {"input": 11, "output": 13, "output_reasoning_tokens": 90, "total": 114},
    } | more


LANGFUSE_ROWS = [("sql", "small", "900", "103", grade, 'Say "hi",\nplease') for grade in ("1", "0")]


def test_langfuses_table_export_has_its_scores_in_columns(command):
    records = [
        generation(n, traceName="sql", traceTags=["a"], tone=[0.3], correctness=[1 - n]) for n in range(2)
    ]
    with Path("export.csv").open("w", newline="") as file:
        cells = (
            [each if isinstance(each, str) else json.dumps(each) for each in row.values()] for row in records
        )
        csv.writer(file, quoting=csv.QUOTE_ALL).writerows([records[0], *cells])
    assert rows(save("export.json", records)) == rows("export.csv") == LANGFUSE_ROWS


def test_a_langfuse_call_to_a_model_is_not_left_out_in_silence(command):
    calls = [generation(0, correct=[1]), generation(1, type="GENERATON")]
    assert "type 'GENERATON' name a model" in command("--outcomes", save("o.json", calls))


def test_langfuses_scores_and_traces_are_joined_from_other_files(command):
    calls = [
        generation(0),
        generation(1),
        generation(2),
        generation(3, traceId="t2"),
        generation(4, type="SPAN"),
    ]
    score = {"name": "ok", "data_type": "BOOLEAN", "observation_id": None}
    scores = [
        score | {"trace_id": "t0", "value": 1},
        score | {"trace_id": "t1", "observation_id": "g1", "value": 0},
        score | {"trace_id": "t2", "value": 1},
    ]
    traces = [{"id": f"t{n}", "name": "sql", "timestamp": "", "bookmarked": False} for n in range(3)]
    files = save("o.json", {"data": calls, "meta": {}}), save("s.jsonl", *scores), save("t.jsonl", *traces)
    found = rows(*files)
    assert found[:2] == LANGFUSE_ROWS
    assert [row[4] for row in found[2:]] == ["", ""]
    with pytest.raises(InputError, match="give the export of the scores too"):
        command("--outcomes", files[0])
    with pytest.raises(InputError, match="export the observations too"):
        rows(files[1])


@pytest.mark.parametrize("wrong", [None, 7, "text", [], [[1]], {"a": {}}, [{"role": 3}]])
def test_a_field_of_any_other_type_gives_rows_or_a_named_error(command, wrong):
    logs = [
        (SAMPLES[0], lambda sample: INSPECT | {"samples": [sample]}),
        (lm_eval_sample("none", 1.0), dict),
        (promptfoo_result(), dict),
        (generation(0, correct=[1]), dict),
    ]
    for record, whole in logs:
        for name in record:
            try:
                found = rows(save("log.json", whole(record | {name: wrong})), columns=())
            except InputError as error:
                found = error
            assert found == [] or "log.json" in str(found)
