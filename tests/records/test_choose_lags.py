import numpy as np
import pytest

import jorsl
from jorsl.records.choose_lags import choose_lags
from tests.data import lag, levels, noisy, rms

U = levels(1500, 2)


def test_a_long_dead_time_is_found_for_one_input_of_two():
    other = levels(1500, 3, seed=5)
    y = noisy(lag(U, delay=180) + lag(other), 0.005)
    first, second = choose_lags([np.column_stack([U, other, y])], 2).lags.nk
    assert 178 <= first <= 180 and second == 1


def test_feedthrough_is_advised_where_it_would_help_and_used_only_if_allowed():
    y = noisy(lag(U, 0.5) + U)
    plain, direct = (
        jorsl.identify(U, y, learner="optimal-rate", feedthrough=one)[0] for one in (False, True)
    )
    assert (plain.lags.nk, direct.lags.nk) == (1, 0)
    assert "feedthrough=True" in plain.notes[-1] and "feedthrough" not in str(direct.notes)
    assert choose_lags([np.column_stack([U, noisy(lag(U))])], 1).feedthrough_gain < 0.01
    with pytest.raises(ValueError, match="feedthrough must be True or False"):
        jorsl.identify(U, y, feedthrough="no")


def test_the_bank_uses_this_rows_input_only_if_the_lags_allow_it():
    y = noisy(truth := lag(U[:400], 0.5) + U[:400])
    models = [jorsl.identify(U[:400], y, lags=jorsl.Lags(2, 2, nk), learner="linear")[0] for nk in (1, 0)]
    moved = np.r_[U[:399], -U[399]]
    np.testing.assert_array_equal(*(jorsl.simulate(models[0], u, y[:9]) for u in (U[:400], moved)))
    assert rms(jorsl.simulate(models[1], U[:400], y[:9])[:, 0] - truth) < 0.01
