"""From time stamps to a grid, or to none; and units of time."""

import datetime
import types

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray
from astropy import units
from astropy.time import Time, TimeDelta
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxspec
from tests.internals.probes import placed
from tests.support import X, arma

T = np.arange(1000)
NOISE = arma([1], [1], 1000)
TONE = np.sin(2 * np.pi * 0.31 * T) + 0.3 * NOISE
DAY = 86_400
YEAR = 365.2425 * DAY


KEPT = np.flatnonzero(
    (np.random.default_rng(0).random(1000) > 0.4) & (abs(T - 500) > 150) | (T == 0)
)
HOURS = pd.date_range("2021-03-01", periods=1000, freq="h", tz="Europe/Rome")


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (T.astype(np.uint16) * 3, 3),
        (1.7e9 + T / 360, 1 / 360),
        (np.round(T / 360, 3), 1 / 360),
        (T + np.random.default_rng(1).uniform(-0.2, 0.2, 1000), 1),
        (HOURS, 3600),
        (HOURS.to_pydatetime(), 3600),
        (HOURS - HOURS[0], 3600),
        (
            np.array([datetime.date(2020, 1, 1) + datetime.timedelta(7 * i) for i in range(1000)]),
            7 * DAY,
        ),
        (pd.date_range("1900", periods=1000, freq="28D"), 28 * DAY),
        (pd.date_range("1900", periods=1000, freq="MS"), YEAR / 12),
        (pd.date_range("1900", periods=1000, freq="QE"), YEAR / 4),
        (pd.period_range("1900-01", periods=1000, freq="M"), YEAR / 12),
        (np.datetime64("1000") + T.astype("m8[Y]"), YEAR),
        (pd.date_range("1700", periods=1000, freq="120D", unit="us").as_unit("ns"), 120 * DAY),
        (cftime.num2date(30 * T, "days since 0001-01-01", "360_day"), 30 * DAY),
        (pd.date_range("1900", periods=1000, freq="MS") + pd.Timedelta(days=14), YEAR / 12),
        (T * 4 * units.ms, 0.004),
        (Time("2020-01-01") + T * 1.5 * units.us, 1.5e-6),
        (Time("2020-01-01") + T * 400 * units.ns, 4e-7),
        (pd.Series(pd.date_range("2020", periods=1000, freq="400ns", tz="Asia/Tokyo")), 4e-7),
        (xarray.DataArray(T, {"t": HOURS}).t, 3600),
        (Time(60_000 + T / 24, format="mjd"), 3600),
        (Time("2016-12-31T23:55") + TimeDelta(T, format="sec"), 1),
    ],
)
@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
def test_times_give_the_rate_and_the_holes(times, step, order):
    grid = placed(times[KEPT][::order])
    assert_array_equal(grid.places, KEPT[::order])
    assert_allclose(grid.clock.fs, 1 / step, rtol=1e-4)


@pytest.mark.parametrize(
    ("times", "fs"),
    [
        *((np.round(1000 * T / x).astype(int), x / 1000) for x in (350, 400, 480, 512, 600, 960)),
        (np.round(T / 4, 1), 4),
        (np.datetime64("2024-05-01T00:00:00") + (T / 0.4).astype(int).astype("m8[s]"), 0.4),
        (np.float32(60_000 + T / 144), 144),
        (np.float32(1.7e9 + 300 * T), 1 / 300),
    ],
)
@pytest.mark.parametrize("kept", [T, T[(T % 97 > 4) | (T < 5)]], ids=["whole", "with holes"])
def test_rounded_stamps_find_their_true_rate(times, fs, kept):
    found = placed(times[kept], TONE[kept])
    assert_array_equal(found.places, kept)
    assert_allclose(found.clock.fs, fs, rtol=1e-3)


@pytest.mark.parametrize(
    "times",
    [
        np.delete(T, 500),
        np.delete(T, [250, 500, 750]),
        T[T % 5 < 4],
        T[T % 7 < 6],
        T[T % 7 < 5],
        T[T % 24 < 9],
        np.datetime64("2020-01-06") + T[T % 7 < 6].astype("m8[D]"),
        np.datetime64("2020-01-06") + T[T % 3 < 2].astype("m8[D]"),
    ],
    ids=[
        "one",
        "three",
        "every fifth",
        "day numbers",
        "weekends",
        "nights",
        "Sundays",
        "every third day",
    ],
)
def test_holes_are_not_taken_for_rounding(times):
    places = (times - times[0]).astype(int)
    for y in (
        TONE,
        NOISE,
        X,
        np.sin(2 * np.pi * 0.45 * T) + NOISE,
        np.sin(2 * np.pi * T / 3) + NOISE,
    ):
        assert_array_equal(placed(times, y[places]).places, places)


def test_a_daily_hole_in_hourly_dates_is_a_hole():
    kept = T[T % 24 < 23]
    assert_array_equal(
        placed(np.datetime64("2020-06-01T00:00:00") + kept.astype("m8[h]")).places, kept
    )


def test_the_samples_tell_holes_from_the_ticks_of_a_coarse_clock():
    ticks = np.floor(T * 64 / 50)
    assert_array_equal(placed(np.round(ticks / 64, 3), np.sin(2 * ticks) + NOISE).places, ticks)
    assert_array_equal(placed(np.round(ticks / 64, 3), TONE).places, T)


def test_stamps_that_look_rounded_keep_their_times_if_the_samples_follow_them():
    days = T[np.isin(T % 7, (0, 2, 4))]
    assert placed(days, TONE[: len(days)]).clock.kind == "rounded"
    assert_allclose((found := placed(days, np.sin(days))).instants / found.clock.fs, days)


def test_a_rate_that_is_given_settles_the_reading():
    assert_allclose(jaxspec.psd(NOISE, 800, times=np.round(T / 800, 3)), jaxspec.psd(NOISE, 800))


def test_times_may_be_in_any_order_masked_or_objects():
    order = np.random.default_rng(0).permutation(1000)
    assert_array_equal(placed(order).places, order)
    lost = T % 50 == 7
    assert_array_equal(placed(np.ma.array(T * ~lost, mask=lost)).places, np.where(lost, -1, T))
    for times in T, HOURS:
        with pytest.raises(ValueError, match=r"times\[7\] is (nan|NaT)"):
            placed(np.where(lost, pd.NA, np.asarray(times, object)))


@pytest.mark.parametrize(
    ("calendar", "days"), [("360_day", 360), ("noleap", 365), ("julian", 365.25)]
)
def test_a_year_is_that_of_the_calendar(calendar, days):
    months = [cftime.datetime(1900 + i // 12, i % 12 + 1, 16, calendar=calendar) for i in T]
    daily = cftime.num2date(T, "days since 0001-01-01", calendar)
    for times, count in (months, 12), (daily, days):
        clock = placed(times).clock
        assert clock.kind == "exact"
        assert_allclose(clock.in_unit("year").fs, count)


@pytest.mark.parametrize("jump", [3e7, 1e9 + 0.37])
def test_stretches_between_far_jumps_are_pooled(jump):
    found = placed(T + jump * (T >= 300) + 2.2 * jump * (T >= 700))
    assert (found.stretches, found.size, found.clock.fs) == (3, 400, 1)
    assert_array_equal(found.places, T + 100 * (T >= 300))


@pytest.mark.slow
def test_a_far_jump_gives_the_fit_of_its_stretches():
    y, options = X + 99 * (T == 612), {"outliers": "gaps", "order": 8, "lines": 0}
    model = jaxspec.fit(y, times=T + 3e7 * (T >= 500), **options)
    assert_allclose(model.b, jaxspec.fit(y.reshape(2, -1), pool=True, **options).b)
    assert np.flatnonzero(model.outliers).tolist() == [612]


def test_quantities_are_converted():
    assert_allclose(jaxspec.psd(X, times=T * units.hour, unit="day"), jaxspec.psd(X, 24))
    with pytest.raises(ValueError, match=r"errors\[0\] is -0.003;"):
        jaxspec.psd(X * units.mag, errors=-3 * units.mmag)
    with pytest.raises(ValueError, match="errors in s do not suit samples in mag"):
        jaxspec.fit(X * units.mag, errors=3 * units.s)


def test_too_wide_a_search_is_refused_before_the_fit(lowered):
    with pytest.raises(ValueError, match="lower fmax"):
        jaxspec.cycles(X[:77], times=T[:77] ** 1.5, fmax=1e6)
    assert lowered == []


def random_clock(rng):
    """Stamps of any rate, rounding, origin, type and holes; and their true places."""
    count, units = int(10 ** rng.uniform(2.3, 3.6)), 10 ** rng.uniform(0.05, 2.5)
    kept = rng.random(count) > rng.choice([0, 0.01, 0.1, 0.3])
    for start in rng.integers(count, size=rng.integers(3)):
        kept[start : start + rng.integers(count // 5)] = False
    if units > 10 and rng.random() < 0.3:  # regular holes; in a shorter step they may be rounding
        period = rng.choice([3, 4, 5, 7, 24])
        kept &= np.arange(count) % period < rng.integers(2, period)
    places = np.flatnonzero(kept)
    rounding = (np.round, np.floor)[rng.integers(2)]
    ticks = rounding(places * units + rng.uniform(-1, 1) * 10 ** rng.uniform(0, 6)).astype(int)
    unit = str(rng.choice(["m", "s", "ms", "us"]))
    stamps = (
        ticks,
        ticks / 10.0 ** rng.integers(5),
        1.7e9 + ticks / 1000,
        ticks.astype(f"m8[{unit}]"),
        (np.datetime64("2020-06-01", unit) + ticks.astype(f"m8[{unit}]")).astype("M8[ns]"),
    )
    return stamps[rng.integers(len(stamps))], places - places[0]


@pytest.mark.filterwarnings("ignore:.*summer time")
def test_any_clock_gives_its_true_grid_or_none():
    on_grid = []
    for seed in range(300):
        stamps, places = random_clock(np.random.default_rng(seed))
        found = placed(stamps, np.sin(2 * places))
        on_grid.append(found.clock.kind != "uneven")
        assert not on_grid[-1] or np.array_equal(found.places, places), seed
    assert np.mean(on_grid) > 0.9


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("times", "kind"),
    [
        (T + RNG.uniform(-0.28, 0.28, 1000), "jittered"),
        (np.where(T == 7, 7.45, T), "uneven"),
        (RNG.uniform(0.7, 1.3, 1000).cumsum(), "uneven"),
        (np.round(RNG.exponential(30, 1000).cumsum()), "uneven"),
    ],
    ids=["jitter", "one late", "wandering", "Poisson, with repeats"],
)
def test_other_times_get_their_mean_rate(times, kind):
    found = placed(times)
    assert (found.clock.kind, found.size) == (kind, 1000)
    assert_allclose(1 / found.clock.fs, np.diff(times)[:500].mean(), rtol=0.1)


@pytest.mark.parametrize("within", [0, 1e-3])
def test_stamps_by_the_packet_give_an_even_record(within):
    times = np.repeat(10 * T[:100] + RNG.uniform(0, 3, 100), 10) + within * (T % 10)
    with pytest.warns(UserWarning, match="packets"):
        found = placed(times)
    assert_array_equal(found.places, T)
    assert_allclose(found.clock.fs, 1, rtol=0.01)


def local(start):
    return pd.date_range(start, periods=1000, freq="10min", tz="Europe/Rome").tz_localize(None)


LEAP = np.datetime64("2016-12-31T23:50:00") + (T - (T > 600)).astype("m8[s]")


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (np.where(T == 7, 6, T), r"times\[7\], 6, repeats.*average or drop"),
        (np.where(T == 7, 3, T), r"times\[7\].*repeats"),
        (T % 600 + 0.3 * (T > 600), r"times\[600\].*started again"),
        (np.where(T == 5, np.nan, T), r'times\[5\] is nan.*missing="gaps"'),
        (0 * T, "repeats"),
        (local("2021-10-28"), "summer time"),
        (LEAP, "leap second"),
        (T[1:], "999 entries"),
        (T.astype(str), "to_datetime"),
        ([types.SimpleNamespace()] * 1000, "numbers, datetimes"),
    ],
)
def test_wrong_times_name_the_first_and_the_remedy(times, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxspec.psd(X, times=times)


def test_the_hole_that_summer_time_makes_is_named():
    with pytest.warns(UserWarning, match="hole of an hour.*summer time"):
        placed(local("2021-03-25"))


def test_a_long_record_that_needs_the_exact_likelihood_is_refused_at_once():
    rows = np.arange(10**6)
    with pytest.raises(ValueError, match=r"times\[500001\].*almost empty.*131,072"):
        jaxspec.spectrogram(rows, times=rows + 9 * 10**7 * (rows > 500_000))
    with pytest.raises(ValueError, match=r"no grid.*131,072"):
        jaxspec.fit(rows, times=rows**1.1)
    with pytest.raises(ValueError, match=r"with errors.*131,072"):
        jaxspec.fit(rows, errors=1.0)


@pytest.mark.slow
def test_samples_with_no_time_are_gaps():
    lost = T % 50 == 7
    found = jaxspec.psd(X, times=np.where(lost, np.nan, T), missing="gaps")
    assert_allclose(found, jaxspec.psd(np.where(lost, np.nan, X), missing="gaps"))


DATES = [datetime.date(2020, 1, 1) + datetime.timedelta(int(x)) for x in KEPT]


@pytest.mark.parametrize("index", [DATES, np.sqrt(1 + KEPT)], ids=["dates with holes", "uneven"])
def test_an_index_that_is_not_even_gets_a_warning(index):
    with pytest.warns(UserWarning, match="not evenly spaced.*pass it as times="):
        jaxspec.psd(pd.Series(X[: len(index)], index))


@pytest.mark.parametrize(
    "index",
    [pd.MultiIndex.from_arrays([T // 3, T % 3]), pd.CategoricalIndex(T // 2), T.astype(str)],
)
def test_an_index_of_labels_is_not_taken_for_times(index):
    assert_array_equal(jaxspec.psd(pd.Series(X, index)), jaxspec.psd(X))


MONTHS = pd.date_range("1900", periods=1000, freq="MS")
YEARLY = X + np.sin(2 * np.pi * T / 12)


def test_a_unit_scales_every_frequency_and_is_saved(tmp_path):
    assert_allclose(jaxspec.psd(X, times=MONTHS, unit="year"), jaxspec.psd(X, 12))
    assert_allclose(jaxspec.cycles(YEARLY, times=MONTHS, unit="month").period[0], 12, rtol=0.005)
    jaxspec.fit(X, times=MONTHS, unit="day").save(tmp_path / "model")
    model = jaxspec.load(tmp_path / "model")
    assert_allclose(model.fs, 12 * DAY / YEAR)
    assert "cycles per day" in model.plot(Figure().subplots()).get_xlabel()
    for options in {"times": T}, {}:
        with pytest.raises(ValueError, match="dates or durations"):
            jaxspec.psd(X, unit="day", **options)
    with pytest.raises(ValueError, match="unit must be one of"):
        jaxspec.psd(X, times=MONTHS, unit="fortnight")


def test_plots_and_tables_choose_a_unit_but_numbers_stay_in_hertz():
    found = jaxspec.cycles(YEARLY, times=MONTHS)
    assert_allclose(found.period[0], YEAR, rtol=0.005)
    ax = found.plot(Figure().subplots())
    assert ax.get_xlabel() == "frequency (cycles per year)"
    assert_allclose(ax.lines[0].get_xdata().max(), 6)
    assert_allclose(ax.lines[1].get_xdata()[0], 1, rtol=0.005)
    assert "(per year)" in str(found) and "(per year)" in str(jaxspec.fit(YEARLY, times=MONTHS))
