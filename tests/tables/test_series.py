"""Folding a series by its local clock, and judging it by its level."""

import numpy as np
import pandas as pd
import pytest

from rpca_cli import decompose
from rpca_cli.tables.series import period_units, place


def hours(first, last):
    return pd.date_range(first, last, freq="h", tz="Europe/Berlin", inclusive="left")


def steps_of(times, period):
    values = np.asarray(50.0 + 30 * (times.hour // 4 == 3) + 9 * times.day_of_week)[:, None]
    return place(list(map(str, times)), values, period).steps


@pytest.mark.parametrize("days", [("2023-03-20", "2023-04-03"), ("2023-10-23", "2023-11-06")])
@pytest.mark.parametrize("zoned", [True, False])
@pytest.mark.parametrize("absent", [0, 0.3])
def test_each_time_has_its_hour_of_the_day(days, zoned, absent):
    generator, times = np.random.default_rng(0), hours(*days)
    times = times if zoned else times.tz_localize(None)
    times = times[generator.permutation(len(times))[round(absent * len(times)) :]]
    np.testing.assert_array_equal(steps_of(times, 24) % 24, (times.hour - times.min().hour) % 24)


def test_a_stray_time_moves_no_other():
    times = hours("2023-05-01", "2023-05-08")
    steps = steps_of(times.insert(50, times[49] + pd.Timedelta("25min")), 24)
    np.testing.assert_array_equal(np.delete(steps, 50), np.arange(len(times)))


def test_working_days_stay_in_step_over_a_holiday():
    days = pd.bdate_range("2023-01-02", periods=60).delete(17)
    np.testing.assert_array_equal(steps_of(days, 5) % 5, days.day_of_week)


def test_both_readings_of_a_repeated_hour_are_judged():
    times = hours("2023-10-15", "2023-11-12")
    usual = np.asarray(50.0 + 30 * ((times.hour >= 8) & (times.hour < 18)))
    load = usual + np.random.default_rng(0).normal(size=len(times))
    second = np.flatnonzero(times.tz_localize(None).duplicated())[0]
    load[second] += 15
    result = decompose(pd.Series(load, times), "out", period=24)
    assert [outlier.row for outlier in result.outliers] == ["2023-10-29 02:00:00+01:00"]
    assert result.sparse.iloc[second, 0] == pytest.approx(15, abs=3)
    np.testing.assert_allclose(result.low_rank[0], usual, atol=2)
    assert pd.read_csv("out/cleaned.csv").iloc[second, 1] == pytest.approx(50, abs=2)


def growing(power):
    level = np.exp(np.arange(700) / 200) * np.tile([100, 110, 110, 120, 140, 50, 40], 100)
    return level + 3 * (level / 100) ** power * np.random.default_rng(0).normal(size=700)


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_the_noise_follows_a_power_of_the_level(power):
    units = period_units(growing(power).reshape(-1, 7))
    assert np.log(units[80] / units[20]) == pytest.approx(power * 60 * 7 / 200, abs=0.1)


def test_a_growing_series_is_judged_in_proportion():
    sales = growing(1)
    sales[50] *= 1.6
    ((row, _, value, expected, _),) = decompose(sales, period=7).outliers
    assert (row, value, expected) == (51, sales[50], pytest.approx(sales[50] / 1.6, rel=0.1))


def test_holidays_get_no_component_of_their_own():
    generator, hour = np.random.default_rng(0), np.arange(168)
    weeks = (60 + 30 * np.sin(hour * np.pi / 12)) * generator.normal(1, 0.03, (20, 1))
    weeks += generator.normal(size=weeks.shape)
    holidays = np.zeros(weeks.shape, bool)
    for week, first in ((3, 0), (9, 48), (15, 96)):
        holidays[week, first : first + 60] = True
    found = decompose(np.where(holidays, weeks / 2, weeks).ravel(), period=168).sparse != 0
    assert np.mean(found != holidays) < 0.002
