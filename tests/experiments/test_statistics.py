import math

import numpy as np
import pytest
from scipy import stats

from airfl_lightning.experiments.statistics import Interval, mean_interval, paired_difference


@pytest.mark.parametrize(("count", "confidence", "t"), [(2, 0.95, 12.706), (3, 0.95, 4.303), (10, 0.99, 3.250)])
def test_the_interval_follows_the_printed_t_table(count, confidence, t):
    values = np.random.default_rng(count).normal(size=count)
    half_width = t * values.std(ddof=1) / math.sqrt(count)
    mean, low, high, counted = mean_interval(values, confidence)
    assert (mean, counted) == (pytest.approx(values.mean()), count)
    assert (mean - low, high - mean) == pytest.approx((half_width, half_width), rel=2e-4)


def test_the_interval_of_three_seeds_covers_the_true_mean_95_times_in_100():
    intervals = [mean_interval(sample) for sample in np.random.default_rng(0).normal(5, 2, size=(3000, 3))]
    assert np.mean([low <= 5 <= high for _, low, high, _ in intervals]) == pytest.approx(0.95, abs=0.013)


def test_one_value_has_no_interval_and_decides_nothing():
    assert mean_interval([3.0]) == Interval(3.0, None, None, 1)
    assert mean_interval([3.0]).sign == 0


@pytest.mark.parametrize(("values", "sign"), [([9, 10, 11], 1), ([-9, -10, -11], -1), ([1, 2, 3], 0), ([0, 0], 0)])
def test_the_sign_is_that_of_the_whole_interval(values, sign):
    assert mean_interval(values).sign == sign


@pytest.mark.parametrize("values", [[], [1, math.nan], [math.inf]])
def test_a_missing_result_is_never_averaged(values):
    with pytest.raises(ValueError, match="finite"):
        mean_interval(values)


def test_a_confidence_in_percent_is_refused():
    with pytest.raises(ValueError, match="confidence = 95"):
        mean_interval([1, 2], 95)


def test_pairs_are_matched_by_seed_and_not_by_order():
    a, b = {0: 0.71, 1: 0.92, 2: 0.55, 7: 0.1}, {9: 0.3, 2: 0.53, 1: 0.91, 0: 0.695}
    truth = stats.ttest_rel([0.71, 0.92, 0.55], [0.695, 0.91, 0.53]).confidence_interval()
    assert paired_difference(a, b) == pytest.approx((0.015, truth.low, truth.high, 3))


def test_runs_without_a_common_seed_cannot_be_paired():
    with pytest.raises(ValueError, match="none in common"):
        paired_difference({0: 1.0}, {1: 1.0})
