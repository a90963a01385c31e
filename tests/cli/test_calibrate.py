import base64
import json
import re
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import pytest
from typer.testing import CliRunner

from thinkwatt.cli.main import app
from thinkwatt.config.load import load_site_file
from thinkwatt.errors import InputError, Refusal
from thinkwatt.routing.router import Router
from thinkwatt.routing.task import Task

HEADER = "task_class,model,token_budget,tokens,correct\n"
MODELS = """\
[[models]]
name = "small"  # the cheap one
joules_per_token = 1
seconds_per_token = 0.01

# Shaped like the paper's
[[models]]
name = "large"
parameters = 1e12
layers = 48
attention_dim = 2048
"""
SITE = f"""\
# Our site
[site]
base_load_w = 40  # fans

{MODELS}
# Meters
[[sources]]
name = "roof"
"""
OUTCOMES = HEADER + "sql,small,,1000,1\n" * 85 + "sql,small,,1000,0\n" * 15 + "sql,large,4000,2000,1\n" * 100


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(outcomes=OUTCOMES, site=SITE, costs=None, flags=("--no-report",), out="out.toml"):
    arguments = ["calibrate", "--out", out, *flags]
    for flag, name, text in [
        ("--outcomes", "log", outcomes),
        ("--config", "in.toml", site),
        ("--costs", "c", costs),
    ]:
        if text is not None:
            Path(name).write_text(text, encoding="utf-8")
            arguments += [flag, name]
    return CliRunner().invoke(app, arguments, catch_exceptions=False).output


def catalog(path="out.toml"):
    return load_site_file(Path(path), {}).catalog()


def choose(tolerance, task_class="sql"):
    return Router(catalog()).choose(Task(None, 3600, tolerance, task_class=task_class))


def written():
    return Path("out.toml").read_text(encoding="utf-8")


def test_the_router_takes_the_cheapest_model_that_the_log_supports():
    assert "small at 1,000" in run()
    assert (choose(0.3).model, choose(0.3).token_budget, choose(0.3).energy_j) == ("small", 1000, 1000)
    assert (choose(0.1).model, choose(0.1).token_budget) == ("large", 2000)


def test_thin_evidence_is_infeasible_and_says_how_to_get_more():
    assert "at least 22 runs" in run(HEADER + "sql,small,1000,700,true\n" * 5)
    with pytest.raises(Refusal, match="log more outcomes") as refusal:
        choose(0.1)
    assert refusal.value.extra["min_tolerance"] == pytest.approx(1 - 0.1 ** (1 / 5), abs=1e-4)


def test_a_higher_confidence_promises_less():
    run(flags=["--no-report", "--confidence", "0.99"])
    assert choose(0.1).success_probability == pytest.approx(100 / (100 + 2.3263**2), abs=1e-4)


def test_the_site_file_is_kept_and_a_second_run_changes_nothing():
    run()
    first = written()
    assert first.startswith(SITE)
    run(site=first)
    assert written() == first


@pytest.mark.parametrize(
    "basis",
    [
        "theta = { ease = 1.9, skills = 5 }",
        "theta.ease = 1.9\ntheta.skills = 5",
        "[task_classes.theta]\nease = 1.9\nskills = 5",
        'curves = [{model = "small", samples = 1, budgets = [5], success = [0.1], expected_tokens = [5]}]',
        '[[task_classes.curves]]\nmodel = "small"\nsamples = 1\nbudgets = [5]\nsuccess = [0.1]\n'
        "expected_tokens = [5]",
    ],
)
def test_a_class_is_updated_in_place_and_comments_stay_above_their_tables(basis):
    chat = '# Ours\n[[task_classes]]\nname = "chat"\ntheta = { ease = 2, skills = 9 }\n'
    site = f'[[task_classes]]\nname = "sql"\n{basis}\n\n{chat}\n# Models\n{MODELS}'
    run(OUTCOMES + "new,small,,5,1\n", site)
    assert chat in written()
    assert f"\n# Models\n{MODELS}" in written()
    assert list(catalog().classes) == ["sql", "chat", "new"]
    assert [curve.samples for curve in catalog().classes["sql"].curves.values()] == [100, 100]


@pytest.mark.parametrize(
    "site",
    [
        'task_classes = [{name = "chat", theta = {ease = 2, skills = 9}}]\n' + MODELS,
        '[[task_classes]]\nname = "sql"\ntheta = {ease = 2, skills = 9}\n' + MODELS + "[[task_classes]]\n"
        'name = "chat"\ntheta = {ease = 2, skills = 9}',
        MODELS + '[[task_classes]]\nname = "chat"\ntheta = {ease = 2, skills = 9}  # no line end',
    ],
)
def test_other_layouts_of_toml_keep_their_classes(site):
    run(site=site)
    assert catalog().classes["chat"].theta.skills == 9
    assert set(catalog().classes["sql"].curves) == {"small", "large"}


def test_a_curve_that_the_log_does_not_cover_stays():
    run()
    run(HEADER + "sql,small,,500,1\n" * 30, written())
    assert {name: each.samples for name, each in catalog().classes["sql"].curves.items()} == {
        "small": 30,
        "large": 100,
    }


def test_writing_over_the_config_keeps_its_permissions_and_its_link():
    Path("real.toml").touch(mode=0o600)
    Path("in.toml").symlink_to("real.toml")
    run(out="in.toml")
    assert "sql" in catalog("real.toml").classes
    assert Path("real.toml").stat().st_mode & 0o777 == 0o600
    assert sorted(path.name for path in Path().iterdir()) == ["in.toml", "log", "real.toml"]


def test_an_export_in_json_lines_is_read_without_its_repeated_or_ungraded_rows():
    rows = [
        {
            "id": f"t{i}",
            "task_class": "sql",
            "model": "small",
            "token_budget": 900,
            "tokens": 950,
            "correct": True,
        }
        for i in range(30)
    ]
    rows += [*rows, rows[0] | {"id": "a", "correct": None}, rows[0] | {"id": "b", "task_class": None}]
    output = run("".join(json.dumps(row) + "\n" for row in rows))
    assert catalog().classes["sql"].curves["small"].samples == 30
    assert all(words in output for words in ("no grade", "no task class", "30 times", "answer_tokens = 0"))


def test_classes_that_look_alike_are_pointed_out():
    assert "'sql', 'SQL' look alike" in run(OUTCOMES + "SQL,small,,5,1\n")


@pytest.mark.parametrize("budget", ["", "null", "inf", "-1", "uncapped"])
def test_spellings_of_no_budget(budget):
    run(HEADER + f"sql,small,{budget},5000,yes\n" * 30)
    assert choose(0.1).token_budget == 5000


def test_costs_add_a_model_in_the_units_of_their_columns():
    rows = "".join(f"new,{tokens},{tokens * 20},{tokens / 7200}\n" for tokens in range(360, 3600, 360))
    run(HEADER + "sql,new,,9,1\n", costs="model,tokens,duration_ms,energy_wh\n" + rows)
    cost = catalog().models["new"].cost
    assert (cost.time_s(1000), cost.energy_j(1000)) == pytest.approx((20, 500))
    assert '\n\n# Meters\n[[sources]]\nname = "roof"' in written()


def test_measuring_time_alone_keeps_the_energy_of_the_models_shape():
    run(
        None, costs="model,tokens,seconds\n" + "".join(f"large,{t},{t / 50}\n" for t in range(200, 2000, 200))
    )
    before, after = (catalog(path).models["large"].cost for path in ("in.toml", "out.toml"))
    assert after.time_s(1000) == pytest.approx(20)
    assert after.energy_j(1000, 300) == pytest.approx(before.energy_j(1000, 300))


def test_names_stay_text_in_the_site_file_the_report_and_the_terminal():
    name, model = '<script>[/b] "x" $a^$ \\', "_<b>模型$^$"
    rows = [{"task_class": name, "model": model, "tokens": 100 * i, "correct": i % 9 > 0} for i in range(60)]
    output = run("\n".join(map(json.dumps, rows)), SITE.replace("small", model), flags=())
    assert name in output
    assert tomllib.loads(written())["task_classes"][0]["name"] == name
    report = Path("out.report.html").read_text(encoding="utf-8")
    assert "<script" not in report
    assert "&lt;script&gt;" in report
    (image,) = re.findall(r'base64,([^"]+)', report)
    assert model in ElementTree.fromstring(base64.b64decode(image)).itertext()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outcomes": HEADER + "sql,tiny,,5,1\n"}, "'tiny'.*'small', 'large'"),
        ({"outcomes": HEADER + "sql,small,,5,1\nsql,small,,-5,1\n"}, "line 3.*'-5'"),
        ({"outcomes": HEADER + "sql,small,,5,1\nsql,small,,,0\n"}, "line 3.*no count"),
        ({"outcomes": HEADER + "sql,small,,5,0.5\n"}, "neither true nor false"),
        ({"outcomes": HEADER + "sql,small,,5,\n"}, "no row with"),
        ({"outcomes": "model,tokens,correct\nsmall,5,1\n"}, "no column 'task_class'"),
        ({"outcomes": None}, "nothing to fit"),
        ({"costs": "model,tokens,seconds\n" + "new,500,5\n" * 5}, "too few joules"),
        ({"costs": "model,tokens,seconds\nsmall,500,5\n"}, "5 or more rows"),
        ({"costs": "model,tokens,energy\n" + "small,500,5\n" * 5}, "needs a unit"),
        ({"flags": ["--confidence", "90"]}, "such as 0.9"),
        ({"flags": ["--report", "in.toml"]}, "would overwrite"),
        ({"out": "log"}, "would overwrite"),
        ({"out": "."}, "is a folder"),
        ({"out": "nowhere/out.toml"}, "no folder"),
        ({"site": None}, "pass it as --config"),
        ({"site": "[site"}, "not valid TOML"),
    ],
)
def test_bad_input_is_named_and_the_old_file_stays(arguments, message):
    Path("out.toml").write_text("# in service")
    with pytest.raises(InputError, match=message):
        run(**arguments)
    assert written() == "# in service"
