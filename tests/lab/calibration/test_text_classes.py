import json
import random
from pathlib import Path
from statistics import mean

import msgspec
import pytest

from benchmarks.calibration_prompts import PromptSet
from tests.support.parts import data_file
from tests.support.prompts import FOREIGN, graded_prompts, prompt_of
from thinkwatt.config.classifier import load_classifier
from thinkwatt.errors import InputError
from thinkwatt.lab.calibration.curve import lower_of
from thinkwatt.routing.catalog import Curve
from thinkwatt.routing.classifier import MAX_CHARACTERS, features


def save(rows):
    Path("log.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")
    return "log.jsonl"


def classifier_of(command):
    site = command.site
    return load_classifier(Path(site.site.classifier), site.catalog().classes)


def found(classifier, kind):
    draw = random.Random(1)
    return [classifier.classify(prompt_of(kind, draw)) for _ in range(40)]


def test_new_prompts_get_the_logs_own_class_and_foreign_ones_none(command):
    assert "100.0% of them" in command("--outcomes", save(graded_prompts(labelled=True)))
    classifier = classifier_of(command)
    for kind in ("sql", "proof"):
        assert found(classifier, kind).count(kind) >= 38
    assert [classifier.classify(prompt) for prompt in FOREIGN] == [None] * len(FOREIGN)


def test_without_classes_easy_prompts_are_promised_what_the_whole_log_could_not(command):
    command("--outcomes", save(graded_prompts()), "--levels", 2)
    assert found(classifier_of(command), "sql").count("difficulty-1") >= 38
    assert command.curve("difficulty-1").success[-1] > 0.9
    assert command.curve("difficulty-2").success[-1] < 0.4


def test_grades_that_the_text_cannot_predict_give_no_level_a_bold_promise(command):
    """A model would know the grade of any question that it was fitted on, in either wording."""
    draw = random.Random(0)
    words = [f"{a}{b}{c}" for a in "bcdfghjklm" for b in "aeiou" for c in "nprstvwxyz"]
    questions = [(" ".join(draw.sample(words, 20)), draw.random() < 0.5) for _ in range(400)]
    rows = [
        {
            "question_id": number,
            "prompt": f"{opening} {text}",
            "model": "small",
            "tokens": 9,
            "correct": correct,
        }
        for number, (text, correct) in enumerate(questions)
        for opening in ("Solve", "Work out")
    ]
    command("--outcomes", save(rows), "--levels", 4)
    promises = [each.curves["small"].success[-1] for each in command.site.catalog().classes.values()]
    assert len(promises) == 4
    assert max(promises) < 0.56


@pytest.mark.parametrize("labelled", [False, True])
def test_a_template_on_a_boundary_is_served_by_both_of_the_curves_that_it_went_into(command, labelled):
    """Numbers are not read, so these prompts all score alike."""
    rows = [
        {"prompt": f"What is {1000 + n} + 17?", "model": "small", "tokens": 9, "correct": n % 4 > 0}
        | ({"task_class": "ab"[n % 2]} if labelled else {})
        for n in range(200)
    ]
    command("--outcomes", save(rows), *([] if labelled else ["--levels", 2]))
    classifier = classifier_of(command)
    prompts = [f"What is {5000 + n} + 17?" for n in range(400)]
    served = [classifier.classify(prompt) for prompt in prompts]
    assert [served.count(name) for name in classifier.classes] == pytest.approx([200, 200], abs=60)
    assert served == [classifier.classify(prompt + "\n") for prompt in prompts]


def test_curves_that_were_not_fitted_with_the_sites_classifier_are_pointed_out(command):
    warning = "may not hold"
    small, large = graded_prompts(labelled=True), graded_prompts(labelled=True, model="org/large")
    assert warning not in command("--outcomes", save(small))
    # The same prompts give the same classifier.
    assert warning not in command("--outcomes", save(large))
    assert "earlier curves of 'sql on small', 'proof on small'" in command("--outcomes", save(large[:150]))
    assert "new curves of 'sql', 'proof'" in command("--outcomes", save(small), "--no-classifier")


def test_a_class_that_the_text_cannot_show_keeps_its_curve_for_callers_who_name_it(command):
    rows = graded_prompts(labelled=True)
    for row in [row for row in rows if row["task_class"] == "sql"][:4]:
        row["task_class"] = "rare"
    assert "found to be of 'rare'" in command("--outcomes", save(rows))
    assert command.curve("rare").samples == 4
    assert "rare" not in classifier_of(command).classes


def test_a_class_promises_no_more_than_holds_both_when_named_and_when_found():
    first = Curve((100, 300), (0.5, 0.9), (90, 200), (1, 2), 50)
    second = Curve((200, 400), (0.7, 0.8), (0, 0), (0, 0), 40)
    assert lower_of(first, second) == Curve((200, 300, 400), (0.5, 0.7, 0.8), (200, 200, 200), (2, 2, 2), 40)


def test_a_new_classifier_leaves_no_curve_of_the_old_levels_and_a_rerun_changes_nothing(command):
    rows = graded_prompts()
    command("--outcomes", save(rows + [row | {"model": "org/large"} for row in rows]), "--levels", 3)
    old = command.site.site.classifier
    command("--outcomes", save(rows), "--levels", 2)
    curves = {name: list(each.curves) for name, each in command.site.catalog().classes.items()}
    assert curves == {"difficulty-1": ["small"], "difficulty-2": ["small"]}
    assert command.site.site.classifier != old
    first = Path("site.toml").read_text()
    command("--outcomes", "log.jsonl", "--levels", 2)
    assert Path("site.toml").read_text() == first


def test_a_site_file_written_elsewhere_takes_its_classifier_along(command):
    command("--outcomes", save(graded_prompts(labelled=True)))
    Path("elsewhere").mkdir()
    command("--outcomes", "log.jsonl", "--no-classifier", out="elsewhere/site.toml")
    name = command.site.site.classifier
    assert Path("elsewhere", name).read_bytes() == Path(name).read_bytes()


@pytest.mark.parametrize(
    "settings", ['[site]\nname = "ours"\n', 'site.name = "ours"\n', 'site = { name = "ours" }\n']
)
def test_the_classifier_joins_the_sites_settings_however_they_are_written(command, settings):
    models = "\n# Models\n" + Path("site.toml").read_text()
    Path("site.toml").write_text(settings + models)
    command("--outcomes", save(graded_prompts()), "--set", "task_class=all")
    assert (command.site.site.name, classifier_of(command).classes) == ("ours", ("all",))
    assert models in Path("site.toml").read_text()


def test_too_few_prompts_need_a_class(command):
    with pytest.raises(InputError, match=r"30 different prompts.*--set task_class"):
        command("--outcomes", save(graded_prompts()[:10]))
    assert "no classifier was fitted" in command("--outcomes", "log.jsonl", "--set", "task_class=sql")
    assert command.site.site.classifier is None


def test_a_file_that_is_not_this_sites_classifier_is_refused(command):
    command("--outcomes", save(graded_prompts(labelled=True)))
    path = Path(command.site.site.classifier)
    whole = path.read_bytes()
    with pytest.raises(InputError, match=r"\['proof'\], which the site file lacks"):
        load_classifier(path, ["sql"])
    newer = msgspec.msgpack.encode(msgspec.msgpack.decode(whole) | {"version": 2})
    for data, message in [
        (whole[:-9], "damaged"),
        (whole[:-9] + b"x" * 9, "checksum"),
        (b"", "damaged"),
        (newer, "version 2"),
        (msgspec.msgpack.encode({"kind": "thinkwatt prompt classifier", "version": 3}), "version 3"),
    ]:
        path.write_bytes(data)
        with pytest.raises(InputError, match=message):
            load_classifier(path, ["sql", "proof"])


def test_only_the_ends_of_a_long_prompt_are_read():
    padding = "x " * MAX_CHARACTERS
    terms = [
        features(f"{padding}{middle} {padding}{end}").terms.tolist() for middle, end in ("ab", "cb", "ac")
    ]
    assert terms[0] == terms[1] != terms[2]


def test_terms_keep_the_hashes_that_saved_classifiers_hold():
    # The CRC-32 of "a" and of "00", and the pair of them.
    a, number = 0xE8B7BE43, 0xB84614A0
    assert features("A 42").terms.tolist() == sorted([a, number, (a * 0x9E3779B1 + number + 1) % 2**32])


def test_levels_keep_their_promise_on_unseen_public_prompts():
    data_file("prompts/rgym/prompts.jsonl.gz")
    data = PromptSet("rgym")
    # A 90 % bound lets one class in ten fall short, which only the benchmark has enough splits to judge.
    scores = [data.route(*data.split(seed), None, True)[0] for seed in range(2)]
    assert mean(each.admitted for each in scores) >= 0.27
    assert mean(each.accuracy for each in scores) >= 1 - data.tolerance
