"""Tables as loggers and instruments write them: preambles, headers, marks and times."""

import calendar
import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

Y = (np.sin(np.arange(60) * np.pi / 6) + np.random.default_rng(0).random(60)).round(3)
T = np.arange(60)
HOURS = pd.date_range("2024-01-11 06:00", periods=60, freq="h")
KEPT = np.delete(T, [20, 21, 40])


def rows(form, *columns):
    return "".join(form.format(*cells) + "\n" for cells in zip(*columns, strict=True))


LABVIEW = (
    "LabVIEW Measurement\t\nDate\t2020/03/04\nTime\t09:10:11,5\n***End_of_Header***\t\n"
    "\t\nChannels\t2\t\t\nSamples\t60\t60\t\nDate\t2020/03/04\t2020/03/04\t\nX0\t0,0E+0\t0,0E+0\t\n"
    "Delta_X\t0,5\t0,5\t\n***End_of_Header***\t\t\t\nX_Value\tx\tother\tComment\n"
)
TABLES = {
    "dates and labels": "when,sensor,x\n" + rows("{},Probe 1,{}", HOURS, Y),
    "dates, and numbers like zones": "when,y,x\n"
    + rows("{},{},{}", HOURS, ["", *["-1030"] * 59], Y),
    "typeset minus signs": "when,site,x\n" + rows("{},North,{}", HOURS, Y).replace(",-", ",−"),
    "dates and remarks": "when,x,state\n" + rows("{},{},all well", HOURS, Y),
    "a scope's preamble": "Model,A1\nLength,60\n\nStep,1e-6\nTIME,x\n"
    + rows("{:e},{}", T / 1e6, Y),
    "numbers in the preamble": "Model,A1\nKind,B\nUnit,V\nt,x\n" + rows("{},{}", T, Y),
    "a long preamble": rows("Note {}: see page 4, line 2", range(3000))
    + "t,x\n"
    + rows("{},{}", T, Y),
    "a preamble of settings": rows("gain{0},{0}", range(100)) + "t,x\n" + rows("{},{}", T, Y),
    "LabVIEW": LABVIEW + rows("{}\t{}\t1{}", T / 2, Y, ["\tlost 2", *[""] * 59]).replace(".", ","),
    "LabVIEW with no time": LABVIEW + rows("\t{}\t1", Y).replace(".", ","),
    "four header rows": '"TOA5","a"\n"TIMESTAMP","RECORD","x"\n'
    + '"TS","RN","Deg C"\n"","","Avg"\n'
    + rows('"{}",{},{}', HOURS, T, Y),
    "units that are dashes": "date,x,y\n,-,-\n" + rows("{},{},1", HOURS, Y),
    "bare units": "time,x\ns,mV\n" + rows("{},{}", T, Y),
    "a setting just above": "Station,Oslo\ntime,x\n" + rows("{},{}", T, Y),
    "a header in two lines": 'time,x,"wind\n(m/s)"\n' + rows("{},{},3", T, Y),
    "units among spaces": "time (s)  x  wind [m s-1]\n" + rows("{} {} 3", T, Y),
    "prices": "day,x\n" + rows("{},${}", T, Y).replace("$-", "-$"),
    "negatives in brackets": "x\n" + rows("{}", [f"({-x})" if x < 0 else x for x in Y]),
    "padding": "t,x\n" + rows("{},{}", T, Y) + "\0" * 99,
    "a column that ends early": "y,x\n" + rows("{},{}", [*Y[:9], *[""] * 51], Y),
    "short rows at the start": "t,x,y\n" + rows("{},{}{}", T, Y, ["", "", *[",2"] * 58]),
    "a footer": "t,x\n" + rows("{},{}", T, Y) + "End of export\n",
    "a long footer": "t,x\n" + rows("{},{}", T, Y) + rows("bin {0}: {0}", T[:40]),
    "a column that stops": "x,y\n" + rows("{}{}", Y, [*[",1.5"] * 35, *[""] * 25]),
    "a note far below": "t,x\n" + rows("{},{}", T, Y) + ",\n" * 9 + ",checked\n",
    "formats under the names": "site\tx\n5s\t14n\n" + rows("A\t{}", Y),
    "commented names and units": "#t x y\n#s hPa hPa\n" + rows("{} {} 1", T, Y),
    "commas in a label": "x\tplace\n" + rows("{}\t{}", Y, ["Oslo", "Bath, in England"] * 30),
    "along a row": "x," + ",".join(map(str, Y)),
}


@pytest.mark.parametrize("name", TABLES)
def test_the_table_is_found(read, name):
    found = read(TABLES[name], "x")
    assert_array_equal(found.samples[0], Y)
    assert found.names == ["x"]


def test_a_short_table_under_a_longer_preamble(read):
    found = read(LABVIEW + rows("{}\t{}\t1", T[:6] / 2, Y[:6]).replace(".", ","), "x")
    assert_array_equal(found.samples[0], Y[:6])


@pytest.mark.parametrize(("delimiter", "mark"), [(";", "."), ("\t", ","), (";", ",")])
def test_the_whole_column_decides_the_decimal_mark(read, delimiter, mark):
    def table(*late):
        cells = [*["0"] * 20_000, *late, *["0"] * 500]
        return "t;x\n".replace(";", delimiter) + rows(
            "{}" + delimiter + "{}", range(len(cells)), cells
        )

    with pytest.raises(ValueError, match="--decimal"):
        read(table(f"4{mark}406"))
    assert read(table(f"4{mark}406"), decimal=mark).samples[0].max() == 4.406
    assert read(table(f"4{mark}406", f"0{mark}25")).samples[0].max() == 4.406


def test_settings_beside_the_first_samples(read):
    settings = ["Length,6e1", "Step,4e-3", ",", "Source,CH1", *[","] * 56]
    with pytest.warns(UserWarning, match="column 1 is empty at one end, and left out"):
        found = read(rows("{},,{},{},", settings, T / 250, Y))
    assert_array_equal(found.samples[0], Y)
    assert found.timing.name == "3"


@pytest.mark.parametrize("header", ["year,mm", "date,hr"])
@pytest.mark.parametrize("time", [None, "0"])
def test_a_column_is_no_part_of_the_time_for_its_name_alone(read, header, time):
    times, x = 1900 + T if "year" in header else DAYS.date, (60 + 9 * Y).round()
    found = read(f"{header}\n" + rows("{},{}", times, x), time=time)
    assert_array_equal(found.samples[0], x)
    assert not time or found.timing.sampling.size == 60
    small = f"{header}\n" + rows("{},{}", times, x % 12 + 1)  # which could be months or hours
    assert_array_equal(read(small, "1", time=time).samples[0], x % 12 + 1)
    with pytest.warns(UserWarning, match="is like a time, but is taken as a record"):
        assert_array_equal(read(small, time=time).samples[0], x % 12 + 1)


def test_a_row_with_no_sample_is_a_gap_only_if_it_has_a_step_of_its_own(read):
    x = np.where(np.isin(T, [0, 20, 59]), np.nan, Y)
    lines = rows("{},{},", HOURS, x).splitlines()
    for hour in 59.6, 40.5, 20.1, 19.9, 7.2, 7.1, 7:
        lines.insert(int(hour) + 1, f"{HOURS[0] + pd.Timedelta(hours=hour).round('s')},,Logged")
    lines.insert(0, "when,x,event")
    found = read("\n".join(lines), time="when")
    grid = found.timing.sampling
    assert (grid.size, grid.clock.kind) == (58, "exact")
    assert_array_equal(found.samples[0], x[1 + grid.places])
    with pytest.warns(UserWarning, match="no step of the clock is dropped at line 10"):
        assert_array_equal(read("\n".join(lines[:-1])).timing.sampling.places, grid.places)
    thirds = np.where(T % 3 == 2, np.nan, Y)[KEPT]  # whose samples alone look like a rounded clock
    assert read("t,x\n" + rows("{},{}", KEPT, thirds), time="t").timing.sampling.size == 60
    late = np.where(T < 50, np.nan, Y)  # months are not all of one length
    assert_array_equal(read("when,x\n" + rows("{},{}", MONTHS, late)).samples[0], late)


@pytest.mark.parametrize("order", [1, -1])
def test_a_row_for_each_year_and_a_column_for_each_month(read, order):
    lines = [f"{1990 + i},{','.join(map(str, x))},0.5\n" for i, x in enumerate(Y.reshape(5, 12))]
    content = f"Year,{','.join(calendar.month_abbr[1:])},Mean\n" + "".join(lines[::order])
    assert_array_equal(read(content).samples[0], Y)
    assert_allclose(read(content, time="year").timing.sampling.clock.fs, 1 / MONTH)
    assert_array_equal(read(content, "feb", time="year").samples[0], Y[1::12][::order])
    with pytest.raises(ValueError, match="several columns"):
        read(content.replace("Year", "Day").replace("\n199", "\n1"))


def test_headers_that_are_numbers(read):
    content = "0\n" + rows("{}", Y + 350)
    with pytest.warns(UserWarning, match="line 1.*--skip 1"):
        read(content)
    assert_array_equal(read(content, skip=1).samples[0], Y + 350)
    assert_array_equal(read("0,1,2\n" + rows("{0},{0},{0}", Y), "1").samples[0], Y)
    with pytest.warns(UserWarning, match="line 3 could be data"):
        assert_array_equal(
            read("Scope\nModel,A\n60,0.5\nt,x\n" + rows("{},{}", T, Y)).samples[0], Y
        )
    with pytest.raises(ValueError, match=r"line 2: 'x'.*--skip"):
        read("60\nx\n" + rows("{}", Y))


@pytest.mark.parametrize(
    ("first", "form"), [("60,x", "{},{}"), ("0,1.5x", "{},{}"), ("0", "{},{}"), ("10³", "{1}")]
)
def test_a_first_row_that_may_be_a_header_or_damaged_data_is_pointed_out(read, first, form):
    with pytest.warns(UserWarning, match="line 1 could be data.*start at line 2"):
        assert_array_equal(read(f"{first}\n" + rows(form, T, Y)).samples[0], Y)


def test_commas_that_may_be_decimal_marks_between_spaces_are_pointed_out(read):
    content = rows("ok {:.3f}", Y).replace(".", ",")
    with pytest.raises(ValueError, match=r"--decimal , .*--delimiter ,"):
        read(content)
    assert_array_equal(read(content, decimal=",").samples[0], Y)
    assert_array_equal(read("state x\n" + content).samples[0], Y)


def test_an_empty_comment_below_numbered_columns(read):
    assert_array_equal(read(",0\n#\n" + rows("{},{}", T, Y), "1").samples[0][-60:], Y)


def test_zero_bytes_spoil_only_their_own_row(read):
    content = "t,x,y\n" + rows("{},{},{}", T, Y, np.where(T == 9, "1\0\0.5", "2"))
    assert_array_equal(read(content, "x").samples[0], Y)
    with pytest.raises(ValueError, match=r"line 11: .* is not a number"):
        read(content, "y")


def test_a_damaged_row_is_not_taken_for_the_header(read):
    with pytest.raises(ValueError, match="line 11: 'oops'"):
        read("site,x\n" + rows("A,{}", np.where(T == 9, "oops", Y.astype(str))))


def test_an_earlier_table_is_pointed_out(read):
    with pytest.warns(UserWarning, match="line 60 and others above it could be data.* 62"):
        read(rows("{},{}", T, T) + "t,y,x\n" + rows("{},1,{}", T, Y), "x")


@pytest.mark.parametrize(("first", "second"), [",;", ";,", ",\t"])
def test_the_whole_file_chooses_the_delimiter(read, first, second):
    y = np.resize(Y, 3000)
    marks = np.where(np.arange(3000) < 2000, first, second)
    content = rows("{}{}{}", range(3000), marks, y)
    with pytest.warns(UserWarning, match="1000 lines below the table.*--skip 2000"):
        assert_array_equal(read(content, "1").samples[0], y[:2000])
    assert_array_equal(read(content, "1", skip=2000).samples[0], y[2000:])
    with pytest.warns(UserWarning, match="line 500 and others above it.* 501"):
        assert_array_equal(read(content.split("\n", 1500)[-1], "1").samples[0], y[2000:])


def test_a_header_that_comes_again(read):
    with pytest.warns(UserWarning, match="line 32 repeats the header"):
        found = read(
            "t,x\n" + rows("{},{}", T[:30], Y[:30]) + "t,x\n" + rows("{},{}", T[30:], Y[30:])
        )
    assert_array_equal(found.samples[0], Y)


@pytest.mark.parametrize("fill", ["-99.99", "9999", "0", "-1e+30"])
def test_a_usual_fill_value_is_a_gap_unless_it_is_kept(read, fill):
    cells = np.where(T % 25 == 7, fill, (Y + 350).astype(str))
    content = "x\n" + rows("{}", cells)
    with pytest.warns(UserWarning, match="3 of the samples .* taken as missing.*--fill none$"):
        assert_array_equal(np.isnan(read(content).samples[0]), T % 25 == 7)
    assert_array_equal(np.isnan(read(content, fill=[fill]).samples[0]), T % 25 == 7)
    assert_array_equal(read(content, fill=["none"]).samples[0], cells.astype(float))


def test_another_far_value_that_repeats_is_left_to_the_user(read):
    with pytest.raises(ValueError, match=r"are -77.*--fill -77; .*--fill none"):
        read("x\n" + rows("{}", np.where(T % 25 == 7, -77, Y)))


def test_rows_that_go_by_instrument_are_sorted(read):
    times, order = np.cumsum(Y + 1.01).round(3) + 2_459_030, np.r_[T[::2], T[1::2]]
    content = "time rv tel\n" + rows("{} {} {}", times[order], Y[order], "A" * 30 + "B" * 30)
    with pytest.warns(UserWarning, match="out of order at line 32, and are sorted"):
        assert_array_equal(read(content, time="time").timing.sampling.places, order)


def test_an_oscilloscopes_settings_give_the_rate_and_are_no_names(read):
    found = read("X,CH1,Start,Increment,\nSequence,Volt,-1e-03,5.0e-06,\n" + rows("{},{},", T, Y))
    assert (found.names, found.rate) == (["CH1"], 200_000)
    settings = '"Rate (Hz)=",4,\n"Gain = ",10,1\n"Inverted = ","NO","NO"\n'
    content = settings + '"Time (s)","Level (V)","Level (V)"\n' + rows("{0},{1},{1}", T / 4, Y)
    found = read(content, "1", time="Time (s)")
    assert (found.names, found.timing.sampling.clock.fs) == (["Level (V)"], 4)


def test_a_bad_error_is_named_by_its_line(read):
    with pytest.raises(ValueError, match="line 9: the error is -1"):
        read("x,e\n" + rows("{},{}", Y, np.where(T == 7, -1, 0.5)), errors="e")


def test_other_gaps_and_no_false_fill(read):
    cells = np.array([*Y[:57], "***", "ERR", "-999"])
    assert np.isnan(read(rows("{}", cells), fill=["ERR", "-999"]).samples[0]).sum() == 3
    rng = np.random.default_rng(0)
    square = np.where(T % 12 < 3, -2 + 0.08 * (T % 2), 2 + Y / 5)
    for x in (
        square,
        np.maximum(square, 0),
        T % 12 == 0,
        np.maximum(Y, 0),
        rng.poisson(0.5, 5000),
        rng.standard_cauchy(5000),
    ):
        assert_allclose(read("x\n" + rows("{}", 1 * x)).samples[0], x)


DAYS = pd.date_range("2023-12-20", periods=60)
MONTHS = pd.date_range("1998-03-01", periods=60, freq="MS")
MINUTES = pd.date_range("2024-01-01 23:30", periods=60, freq="min")
SPRING = pd.date_range("2024-03-09", periods=60, freq="h", tz="America/New_York")
MONTH = 365.2425 / 12 * 86_400
CLOCKS = {
    "ISO": ("time", HOURS.strftime("%Y-%m-%dT%H:%M:%SZ"), 3600),
    "zones": ("time", pd.date_range("2024-03-30", periods=60, freq="h", tz="Europe/Oslo"), 3600),
    "named zones": ("time", SPRING.strftime("%Y-%m-%d %H:%M %Z"), 3600),
    "a column of zones": ("time,zone", SPRING.strftime("%Y-%m-%d %H:%M,%Z"), 3600),
    "a column for PM": ("date,time,half", HOURS.strftime("%m/%d/%y,%I:%M,%p"), 3600),
    "digits and a time": ("date,time", HOURS.strftime("%Y%m%d,%H:%M"), 3600),
    "day first": ("time", HOURS.strftime("%d.%m.%Y %H:%M"), 3600),
    "month first": ("time", HOURS.strftime("%m/%d/%y %I:%M:%S %p"), 3600),
    "two columns": ("date,time", HOURS.strftime("%d/%m/%Y,%H:%M:%S"), 3600),
    "date and hour": ("date,hour", HOURS.strftime("%Y-%m-%d,%H"), 3600),
    "named months": ("date", DAYS.strftime("%d-%b-%Y"), 86_400),
    "yyyymmdd": ("date", DAYS.strftime("%Y%m%d"), 86_400),
    "three fields": ("year,month,day", DAYS.strftime("%Y,%m,%d"), 86_400),
    "months": ("date", MONTHS.strftime("%Y-%m"), MONTH),
    "firsts of months": ("date", MONTHS.strftime("%d/%m/%Y"), MONTH),
    "year and month": ("Year,Month", MONTHS.strftime("%Y,%m"), MONTH),
    "quarters": ("year,quarter", [f"{1990 + i // 4},{i % 4 + 1}" for i in T + 2], 3 * MONTH),
    "days of the year": ("year,doy", DAYS.strftime("%Y,%j"), 86_400),
    "yyyymm": ("date", MONTHS.strftime("%Y%m"), MONTH),
    "past midnight": ("time", MINUTES.strftime("%H:%M:%S.%f"), 60),
    "hhmmss": ("time", (MINUTES - datetime.timedelta(hours=9)).strftime("%H%M%S"), 60),
    "rounded seconds": ("Time (s)", (T / 1200).round(6), 1 / 1200),
    "milliseconds": ("millis", 10 * T + 5, 10),
    "a counter that wraps": ("n", (T + 230) % 256, 1),
    "one that overflows": ("millis", (20 * T - 500) % 2**32, 20),
}


@pytest.mark.parametrize("name", CLOCKS)
def test_a_clock_gives_no_false_alarm_and_shows_its_holes(read, name):
    header, times, step = CLOCKS[name]
    first, times = header.split(",")[0], np.array(list(map(str, times)))
    assert_array_equal(read(f"{header},x\n" + rows("{},{}", times, Y)).samples[0], Y)
    broken = f"{header},x\n" + rows("{},{}", times[KEPT], Y[KEPT])
    with pytest.warns(UserWarning, match="jumps at line 22 and 1 more, so the rows are placed"):
        grid = read(broken).timing.sampling
    assert (grid.clock.fs, list(grid.places)) == (1, list(KEPT))
    assert read(broken, time="none").timing.sampling is None
    grid = read(broken, time=first).timing.sampling
    assert_array_equal(grid.places, KEPT)
    assert_allclose(grid.clock.fs, 1 / step, rtol=1e-4)


def test_dates_that_are_regular_in_both_orders(read):
    content = "date,x\n" + rows("{:02}/03/2020,{}", T[1:13], Y[:12])
    assert_array_equal(read(content).samples[0], Y[:12])
    with pytest.raises(ValueError, match=r"day or the month first.*2020-03-12.*2020-12-03.*--fs"):
        read(content, time="date")
    absent = "date,x\n" + rows("{:02}/03/2020,{}", np.delete(T[1:13], [3, 7]), Y[:10])
    with pytest.raises(ValueError, match=r"day or the month first.*--time none"):
        read(absent)
    one_day = "date,x\n" + rows("01/03/2020 10:{:02},{}", T, Y)
    assert_allclose(read(one_day, time="date").timing.sampling.clock.fs, 1 / 60)


def test_repeats_and_direction(read):
    twice = np.repeat(T, 1 + (T % 20 == 3))
    copies = "time,x\n" + rows("{},{}", twice, Y[twice])
    with pytest.warns(UserWarning, match="row before is dropped at line 6 and 2 more"):
        assert_array_equal(read(copies).samples[0], Y)
    with pytest.warns(UserWarning, match="is dropped"):
        assert_array_equal(read(copies, time="time").samples[0], Y)
    with pytest.raises(ValueError, match=r"line 3.* repeats .*average or drop"):
        read("time,x\n" + rows("{},{}", T // 2, Y), time="time")
    with pytest.raises(ValueError, match="same time in every row"):
        read("time,x\n" + "7,1.5\n" * 9, time="time")
    backwards = "time,x\n" + rows("{},{}", HOURS[::-1], Y)
    with pytest.warns(UserWarning, match="newest row is first"):
        read(backwards)
    assert_array_equal(read(backwards, time="0").timing.sampling.places, T[::-1])
    restarted = "time,x\n" + rows("{},{}", T % 37 / 10, Y)
    with pytest.warns(UserWarning, match=r"as they stand.*line 39.* had started again"):
        read(restarted)
    with pytest.raises(ValueError, match=r"line 39.* out of order"):
        read(restarted, time="time")


def test_a_time_column_is_advised_only_where_it_would_be_taken(read):
    uneven = "time,x\n" + rows("{},{}", np.cumsum(Y + 1.01) ** 1.3, Y)
    with pytest.warns(UserWarning, match="uneven, so the rows are placed"):
        assert read(uneven).timing.sampling.clock.kind == "uneven"
    with pytest.warns(UserWarning, match="as they stand.*leave out --fs"):
        assert read(uneven, fs=5).timing.sampling is None
    with pytest.raises(ValueError, match=r"needs a grid; .*--time none"):
        read(uneven, on_grid=True)
    with pytest.raises(ValueError, match=r"share a time; .*--time none"):
        read("time,x\n" + rows("{},{}", T // 2, Y))
    assert read("time,x\n" + rows("{},{}", np.round(T / 0.6), Y), fs=600).timing.name == "time"


def test_a_few_large_errors_are_no_fill_values(read):
    errors = np.where(T % 20 == 3, 5, 0.02 + T / 1e4)
    assert_allclose(read("x,e\n" + rows("{},{}", Y, errors), "x", errors="e").errors, errors)


def test_every_clock_is_checked(read):
    with pytest.warns(UserWarning, match="placed by column when"):
        read("index,when,x\n" + rows("{},{},{}", T[:57], HOURS[KEPT], Y[KEPT]))
    assert read("n,when,x\n" + rows("{},{},{}", T, HOURS, Y)).timing.name == "when"
    with pytest.raises(ValueError, match="line 4 has no time"):
        read("t,x\n" + rows("{},{}", np.where(T == 2, "", T.astype(str)), Y), time="t")


DATE_FORMS = (
    *(
        "%Y-%m-%d %H:%M",
        "%d.%m.%Y %H:%M:%S",
        "%m/%d/%y %I:%M %p",
        "%d-%b-%Y %H:%M",
        "%Y/%m/%d %H:%M",
    ),
    *("%b %d, %Y %H:%M", "%a %d %B %Y %H:%M", "%Y%m%d %H:%M", "%Y-%m-%d %H:%M %Z"),
    *("%Y-%m-%dT%H:%M", "%Y-%m-%dT%H:%M:%S%z", "%Y%m%d%H%M", "%Y%m%dT%H%M%S"),
)


def random_table(rng):
    """A table in a random dialect, the values of its column x, and whether it has dates."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    count, delimiter = pick(8, 40, 700), pick(",", ";", "\t", "|", " ", ", ", "   ")
    mark, quoted = "." if "," in delimiter else pick(".", ","), rng.random() < 0.2
    form = pick("{:.2f}", "{:.0f}", "{:.4e}", "{:+.5f}")
    cells = [form.format(x) for x in 10.0 ** rng.integers(3) * rng.standard_normal(count)]
    values = np.array(cells, float)
    spaces = bool(delimiter.strip(" "))
    for i in rng.integers(count, size=pick(0, 0, 2)):
        cells[i], values[i] = pick("NA", "NaN", "" if spaces else "-"), np.nan
    spelled = pick(*(x for x in DATE_FORMS if quoted or (delimiter[0] not in x)))
    zoned = "%z" in spelled.lower()  # then it runs over a change to summer time
    hours = pd.date_range(
        "2020-03-28 22:00", periods=count, freq="h", tz="Europe/Oslo" if zoned else None
    )
    others = {
        "time": [f"{i / 4}".replace(".", mark) for i in range(count)],
        "when": hours.strftime(spelled),
        "Gerät": ["Probe 7" if spaces else "ok"] * count,
        pick("y", "hr", "mm"): [f"{x:.1f}".replace(".", mark) for x in rng.standard_normal(count)],
    }
    table = {str(x): others[x] for x in rng.choice(list(others), rng.integers(1, 5), replace=False)}
    table["x"] = [x.replace(".", mark) for x in cells]
    names = list(map(str, rng.permutation(list(table))))
    units = [[pick("(V)", "hPa", "14n")] * len(names)] * pick(0, 1)
    lines = [names, *units, *zip(*map(table.get, names), strict=True)]
    lines = [delimiter.join(f'"{x}"' if quoted else x for x in line) for line in lines]
    if rng.random() < 0.2:
        lines[: 1 + len(units)] = ["#" + x for x in lines[: 1 + len(units)]]
    above = pick([], ["# made by a logger, v2"], ["Station 12", ""], [f"Gain{delimiter}high", "-"])
    above = above * (not lines[0].startswith("#") or len(above) == 1)
    text = pick("\n", "\r\n", "\r").join(above + lines + pick([], [""], ["", ""], ["", "End"]))
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    return text.encode(encoding), values, "when" in table


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the file is not UTF-8")
def test_random_tables_come_back(read):
    rng = np.random.default_rng(0)
    for content, values, dated in (random_table(rng) for _ in range(300)):
        found = read(content, "x", time="when" if dated and rng.random() < 0.7 else None)
        assert_array_equal(found.samples[0], values, err_msg=repr(content[:300]))
        assert not found.timing.sampling or np.isclose(found.timing.sampling.clock.fs, 1 / 3600)


def damaged_table(rng):
    content = bytearray(random_table(rng)[0][:1500])
    pieces = (
        b'"',
        b"\n",
        b",",
        b";",
        b" ",
        b"#",
        b"\0",
        b"1e999",
        b":",
        b"-",
        b"9" * 30,
        b"\xff",
        b".",
    )
    for _ in range(rng.integers(1, 12)):
        start = rng.integers(len(content) + 1)
        content[start : start + rng.choice([0, 1, 9, 200])] = pieces[rng.integers(len(pieces))]
    return bytes(content)


def test_damage_gives_a_record_or_an_error_with_a_next_step(read):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(500):
        options = {"time": "0"} if rng.random() < 0.3 else {}
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                outcomes.add(read(damaged_table(rng), "1", **options).samples[0].ndim)
            except ValueError as error:
                outcomes.add(type(error))
        assert all(x.category is UserWarning for x in caught)
    assert outcomes == {1, ValueError}
