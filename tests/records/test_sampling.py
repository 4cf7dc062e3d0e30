import copy
import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

import jorsl
from jorsl.records.signals import Signals
from tests.data import siso

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

U, Y = siso(120)


def timed(dt):
    return Signals(U, ["u1"], dt), Signals(Y, ["y1"], dt)


def indexed(index):
    return pd.DataFrame(U, index), pd.Series(Y[:, 0], index)


def identified(u, y, **options):
    return jorsl.identify(u, y, lags=1, learner="optimal-rate", **options)[0]


def test_rows_taken_from_signals_have_the_sample_time_that_they_should():
    y = timed(2.0)[1]
    kept = [y[5:], y.copy(), copy.deepcopy(y), pickle.loads(pickle.dumps(y)), y[::3], y[::-1], y[Y[:, 0] > 0]]
    assert [one.dt for one in kept] == [2, 2, 2, 2, 6, None, None]


@pytest.mark.parametrize(
    ("record", "options", "dt"),
    [
        ((U, Y), {}, None),
        ((U, Y), {"dt": 0.1}, 0.1),
        ((U, Y), {"dt": datetime.timedelta(minutes=1)}, 60),
        (timed(5.0), {}, 5),
        (tuple([side[:60], side[60:]] for side in timed(5.0)), {}, 5),
        (indexed(pd.date_range("2025-03-30", periods=120, freq="90s", tz="Europe/Paris")), {}, 90),
        (indexed(pd.timedelta_range(0, periods=120, freq="20ms")), {}, 0.02),
        (indexed(pd.period_range("2025-01-01", periods=120, freq="h")), {}, 3600),
        (indexed(pd.RangeIndex(0, 240, 2)), {}, None),
    ],
)
def test_a_model_takes_its_sample_time_from_the_data_or_the_option(record, options, dt):
    model = identified(*record, **options)
    assert model.dt == jorsl.update(model, U, Y)[0].dt == jorsl.forecast(model, U).dt == dt


def test_a_linear_system_is_in_the_models_time():
    plain, slow = (jorsl.linearize(identified(U, Y, dt=dt)) for dt in (None, 5))
    assert (plain.dt, slow.dt) == (1, 5)
    np.testing.assert_allclose(
        slow.channels["u1", "y1"].time_constants, np.multiply(5, plain.channels["u1", "y1"].time_constants)
    )


@pytest.mark.parametrize(
    "use",
    [
        jorsl.update,
        jorsl.predict,
        jorsl.validate,
        jorsl.simulate,
        lambda model, u, _: jorsl.forecast(model, u),
    ],
)
def test_data_with_another_sample_time_brings_a_warning(use):
    model = identified(*timed(1.0))
    use(model, *timed(1.01))
    with pytest.warns(UserWarning, match="sample time is 2 s but the model's is 1 s.*give dt=1 "):
        use(model, *timed(2.0))


def test_sample_times_that_disagree_or_an_index_with_a_gap_bring_a_warning():
    with pytest.warns(UserWarning, match="is 2 s but that of the rest is 1 s"):
        identified(*map(list, zip(timed(1.0), timed(2.0), strict=True)))
    with pytest.warns(UserWarning, match="is 2 s but dt is 4 s"):
        assert identified(*timed(2.0), dt=4).dt == 4
    with pytest.warns(UserWarning, match="uneven sampling in 1 of 119 steps.*00:00:51"):
        assert identified(*indexed(pd.date_range("2025-01-01", periods=121, freq="s").delete(50))).dt == 1
    with pytest.raises(ValueError, match="dt must be a number of seconds above 0"):
        identified(U, Y, dt=0)
