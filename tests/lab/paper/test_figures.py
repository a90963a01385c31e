from dataclasses import replace

import numpy as np
from matplotlib import rcParams

from thinkwatt.lab.paper.experiment import HORIZONS, run_experiment
from thinkwatt.lab.paper.figures import draw_deficit
from thinkwatt.lab.plot_style import render, styled_figure


def test_the_deficit_figure_draws_each_mean_and_marks_only_the_transitions_found():
    experiment = run_experiment(trials=5)
    series = tuple(replace(each, fit=each.closed_form_fit) for each in experiment.series)
    with styled_figure() as figure:
        draw_deficit(figure, replace(experiment, series=series))
    lines = figure.axes[0].lines
    marked_s = [line.get_xdata()[0] for line in lines if line.get_marker() == "|"]
    assert marked_s == [each.fit.transition_s for each in series[1:]]
    for each in series:
        points = np.column_stack([HORIZONS, each.mean_j / 1e3])
        assert any(np.array_equal(line.get_xydata(), points) for line in lines)


def test_the_style_keeps_labels_as_text_and_leaves_no_settings_behind():
    before = rcParams["axes.grid"]
    with styled_figure() as figure:
        figure.subplots().set_title(r"$\nonsense{$")
        assert b"nonsense" in render(figure, "svg")
    assert rcParams["axes.grid"] == before
