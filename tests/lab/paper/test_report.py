from dataclasses import replace

import numpy as np
import pytest

from thinkwatt.lab.paper.experiment import run_experiment
from thinkwatt.lab.paper.numbers import Number
from thinkwatt.lab.paper.report import as_document, as_markdown


@pytest.mark.parametrize(
    ("printed", "ours", "verdict"),
    [
        ("311.0", 311.04, "equal"),
        ("311.0", 311.06, "close"),
        ("311.0", 311.4, "differs"),
        ("3.96e5", 395_600, "equal"),
        ("1e-11", 2e-11, "differs"),
        ("0", 1, "differs"),
    ],
)
def test_a_number_is_judged_by_the_digits_that_the_paper_prints(printed, ours, verdict):
    assert Number("x", printed, ours).verdict == verdict


def test_means_that_miss_the_closed_form_are_reported_with_the_walks_offset():
    experiment = run_experiment(trials=2)
    sharp = [replace(each, standard_error_j=np.full(100, 50.0)) for each in experiment.series]
    offsets_j = (0, 0, 590, -590)
    series = [
        replace(each, mean_j=each.closed_form_j - by) for each, by in zip(sharp, offsets_j, strict=True)
    ]
    missed = replace(experiment, series=tuple(series))
    assert "200 of 400 simulated means" in as_markdown(missed)
    assert "Allowing for that, 100 do." in as_markdown(missed)
    verdicts = [each["within_three_standard_errors"] for each in as_document(missed)["series"]]
    assert verdicts == [True, True, False, False]
