import csv
import io
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jorsl
from jorsl.files.predictions import by_output, save_columns
from tests.data import lag, levels, siso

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


def test_a_report_draws_the_free_runs_band(fitted):
    report = jorsl.validate(fitted[0], U, Y)
    top = jorsl.plot.report(report).axes[0].collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(np.max(report["y1"].simulated + 1.96 * report.std["y1"]))


def test_a_models_bode_plot_and_steady_state_are_the_plants_in_physical_units():
    u = levels(600)
    model, _ = jorsl.identify(10 * u + 50, lag(u, delay=4) - 7, lags=2, learner="linear")
    jorsl.plot.model(model, axes=(axes := Figure().subplots(4)))
    (cycles, gain), (level, rest), (early, phase) = (ax.lines[0].get_data() for ax in axes[1:])
    truth = 0.02 / (1 - 0.9 * np.exp(-2j * np.pi * cycles))
    np.testing.assert_allclose(gain, np.abs(truth), rtol=0.01)
    np.testing.assert_allclose(phase, np.degrees(np.angle(truth)) - 4 * 360 * early, atol=1)
    np.testing.assert_allclose(rest, 0.2 * (level - 50) - 7, atol=0.01)


def test_plots_use_the_sample_time_and_show_the_inputs():
    model, trace = jorsl.identify(U, Y, lags=2, learner="linear", dt=0.5)
    for figure in (jorsl.plot.trace(trace, u=U), jorsl.plot.report(jorsl.validate(model, U, Y))):
        np.testing.assert_array_equal(figure.axes[0].lines[0].get_xdata(), 0.5 * np.arange(len(Y)))
        np.testing.assert_array_equal(figure.axes[-1].lines[0].get_data(), [0.5 * np.arange(len(U)), U[:, 0]])
        assert figure.axes[-1].get_xlabel() == "time, s"
    jorsl.plot.model(model, axes=(axes := Figure().subplots(4)))
    assert axes[0].lines[0].get_xdata()[-1] == 0.5 * 99 and axes[1].lines[0].get_xdata()[-1] == pytest.approx(
        1, 0.01
    )
    with pytest.raises(ValueError, match="u has 5 rows but the trace has 200"):
        jorsl.plot.trace(trace, u=U[:5])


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
    save_columns(tmp_path / "out.csv", by_output(model.outputs, {"": Y, "_predicted": trace.prediction}))
    assert (
        next(csv.reader((tmp_path / "out.csv").read_text().splitlines()))[0]
        == ("'" if name[0] == "=" else "") + name
    )
    for one in (model, report, jorsl.linearize(model)):
        assert name + " in" in text_of(one._repr_html_())
    for figure in (jorsl.plot.report(report), jorsl.plot.model(model), jorsl.plot.trace(trace, u=u)):
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(image := io.StringIO(), format="svg")
        assert name + " in" in text_of(image.getvalue())
