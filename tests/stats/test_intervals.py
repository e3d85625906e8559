import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from monitor.stats.estimators import Arm
from monitor.stats.intervals import binomial_interval, bootstrap_covariance, percentile_interval

with_gaps = arrays(
    np.float64, 12, elements=st.floats(-1e3, 1e3) | st.just(np.nan), fill=st.nothing()
)


@given(with_gaps, with_gaps)
def test_covariance_leaves_out_the_plain_estimate_and_undefined_replicates(first, second):
    both = ~np.isnan(first + second)[1:]
    expected = np.cov(first[1:][both], second[1:][both])[0, 1] if both.sum() > 1 else np.nan
    assert bootstrap_covariance(first, second) == pytest.approx(expected, abs=1e-6, nan_ok=True)


@given(with_gaps, st.floats(0.01, 0.999))
def test_percentiles_are_numpys_on_the_defined_replicates(estimates, level):
    defined = estimates[1:][~np.isnan(estimates[1:])]
    orders = [(1 - level) / 2, (1 + level) / 2]
    expected = np.quantile(defined, orders) if len(defined) else [np.nan] * 2
    bounds = np.array(percentile_interval(estimates, level))
    assert bounds == pytest.approx(expected, abs=1e-9, nan_ok=True)


def test_the_binomial_interval_is_the_textbook_one():
    control, treatment = (Arm(np.array([x]), np.array([y])) for x, y in ((20.0, 100), (200.0, 400)))
    reach = 1.959964 * np.sqrt(0.2 * 0.8 / 100 + 0.5 * 0.5 / 400)
    assert binomial_interval(control, treatment, 0.95) == pytest.approx((0.3 - reach, 0.3 + reach))
