import csv
import io
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jorsl
from jorsl.files.predictions import write_predictions
from tests.data import siso

U, Y = siso(200)
NAMES = ["=1+1", r"$\bad{$", "<b>x</b>", 'say "a,b"', "_a;b"]


@pytest.fixture(scope="module")
def fitted():
    return jorsl.identify(U, Y, lags=2, learner="linear")


def test_each_plot_draws_its_data_on_the_callers_axes(fitted):
    model, trace = fitted
    report, figure = jorsl.validate(model, U, Y), Figure()
    axes = figure.subplots(1, 6)
    assert jorsl.plot.trace(trace, axes=axes[:2]) is jorsl.plot.report(report, axes=axes[2:5]) is figure
    jorsl.plot.model(model, axes=axes[5])
    np.testing.assert_array_equal(axes[0].lines[1].get_ydata(), trace.prediction[:, 0])
    assert axes[1].collections[0].get_paths()[0].vertices[:, 1].max() == 1.96 * np.nanmax(trace.std)
    np.testing.assert_array_equal(axes[2].lines[1].get_ydata(), report["y1"].simulated)
    np.testing.assert_allclose(axes[5].lines[0].get_ydata()[:2], [0, U.std()], atol=0.03)
    with pytest.raises(ValueError, match="needs 1 × 2 axes, got 6"):
        jorsl.plot.trace(trace, axes=axes)


def text_of(markup):
    parser, pieces = HTMLParser(), []
    parser.handle_data = pieces.append
    parser.feed(markup)
    return "".join(pieces)


@pytest.mark.parametrize("name", NAMES)
def test_a_name_stays_text_in_the_csv_the_plots_and_the_notebook_view(name, tmp_path):
    u, y = pd.Series(U[:, 0], name=name + " in"), pd.Series(Y[:, 0], name=name)
    model, trace = jorsl.identify(u, y, lags=2, learner="linear")
    report = jorsl.validate(model, u, y)
    write_predictions(tmp_path / "out.csv", model.outputs, Y, trace)
    assert (
        next(csv.reader((tmp_path / "out.csv").read_text().splitlines()))[0]
        == ("'" if name[0] == "=" else "") + name
    )
    for view in (model._repr_html_(), report._repr_html_()):
        assert name + " in" in text_of(view)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        jorsl.plot.report(report).savefig(image := io.StringIO(), format="svg")
    assert name + " in" in text_of(image.getvalue())
