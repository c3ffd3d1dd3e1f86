"""Files in the shapes that exchanges, weather services and meters give them."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from dateutil import tz
from numpy.testing import assert_array_equal
from scipy.io import savemat

from cart import cart
from ccgym import InputError
from ccgym.model.parsing.files.logs import read_log

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*has an entry that is 0")

DOWNLOADS = Path(__file__).parent / "downloads"
PRICE = "Day-ahead Price [EUR/MWh]"
PRICES = [81.5, 79.25, 77.1, 76.4, 90.2, 104.75, 121.3, 98.6]
EIGHT = np.arange(8)


@pytest.fixture
def file(tmp_path):
    def file(*lines, name="data.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return str(tmp_path / name)

    return file


def read(reference, dt=1, **keys):
    return cart(system={"dt": dt}, cost={"u_price": reference}, horizon=1, steps=1, **keys).cost.u_price[:, 0]


def hours(start, count):
    return [start + timedelta(hours=k) for k in range(count)]


@pytest.mark.parametrize(
    ("name", "column", "dt", "start", "values"),
    [
        ("thousands-dots.csv", "Sonne[MWh]", 1, "2025-11-03 08:00", [0, 212, 864, 1410, 2035, 1780, 955, 130]),
        ("thousands-dots.csv", "Last", 1, "2025-11-03 08:00", 11200.25 + 310 * EIGHT),
        ("quarter-hour-intervals.csv", PRICE, 0.25, "2025-11-03 00:00", PRICES),
        ("date-in-five-columns.csv", "Temperature", 0.5, "2024-02-05 08:00", EIGHT / 2 - 2),
        ("two-columns.csv", PRICE, 1, "2025-11-03 00:00", PRICES),
        ("hour-ranges.csv", "North", 1, "2025-11-03 00:00", PRICES),
        ("location-lines.csv", "temperature_2m (°C)", 1, "2025-11-03 00:00", 3 + EIGHT / 2),
        ("legend-below.csv", "G(i)", 1, "2020-03-01 00:10", 12.5 * EIGHT),
        ("note-on-two-lines.csv", "outdoor", 1, "2025-03-03 00:00", [7.5, 7.25, 6.5, 6]),
        ("newest-first.csv", "PriceEUR", 1, "2025-11-03 00:00", PRICES[::-1]),
        ("weather.epw", "Dry Bulb Temperature", 1, "2001-01-01 00:00", [4.5, 4]),
        ("weather.epw", "relative_humidity", 1, "2001-01-01 00:00", [80, 81]),
    ],
)
def test_a_download_as_a_schedule_and_as_a_log(name, column, dt, start, values):
    assert_array_equal(read(f"{DOWNLOADS / name}:{column}", dt), values)
    with pytest.raises(InputError, match=r"apart, which is not system\.dt"):
        read(f"{DOWNLOADS / name}:{column}", 1 if dt < 1 else 2)
    log = read_log(DOWNLOADS / name)
    assert_array_equal(log.column(column), values)
    assert_array_equal(log.times, 3600 * dt * np.arange(len(values)))
    assert log.start == datetime.fromisoformat(start)


@pytest.mark.parametrize(("name", "dt"), [("two-columns.csv", 1), ("quarter-hour-intervals.csv", 0.25)])
def test_the_only_column_of_numbers_needs_no_name(name, dt):
    assert_array_equal(read(str(DOWNLOADS / name), dt), PRICES)


def test_a_missing_hour():
    with pytest.raises(InputError, match="line 5: expected timestamps 1 hour apart"):
        read(f"{DOWNLOADS / 'missing-hour.csv'}:{PRICE}")
    sampled = read_log(DOWNLOADS / "missing-hour.csv").sampled([PRICE])
    assert_array_equal(sampled.values[:, 0], np.where(EIGHT == 3, np.nan, PRICES))


def test_time_across_a_matlab_file(tmp_path):
    def forecast(reference, count):
        return cart(system={"E": np.ones((2, count)), "forecast": str(reference)}).system.forecast

    assert_array_equal(forecast(DOWNLOADS / "time-across.mat:weather", 3), EIGHT[:, None] + [0, 10, 20])
    savemat(tmp_path / "w.mat", {"square": [[1, 2], [3, 4]], "logged": [[0, 1, 3, 4], [5, 6, 7, 8], [1, 1, 1, 1]]})
    assert forecast(tmp_path / "w.mat:square", 2).tolist() == [[1, 2], [3, 4]]
    assert forecast(tmp_path / "w.mat:square(:,t)", 2).tolist() == [[1, 3], [2, 4]]
    with pytest.raises(InputError, match="column 3: expected timestamps 1 apart"):
        forecast(tmp_path / "w.mat:logged", 2)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these prices"])
    sheet = book.create_sheet("Prices")
    for row in [["Prices"], [], ["time", "price"], *zip(hours(datetime(2024, 1, 1, 22), 4), [1.125, 212, -3, 1e-7])]:
        sheet.append(row)
    book.save(path := tmp_path / "book.xlsx")
    assert read(str(path)).tolist() == [1.125, 212, -3, 1e-7]
    assert read_log(path).start == datetime(2024, 1, 1, 22)
    with pytest.raises(InputError, match="1 hour apart"):
        read(str(path), 2)
    other = book.create_sheet("A")
    other.append([1, 0.5])
    other.append([0, 1])
    book.save(path)
    assert len(read(f"{path}:price")) == 4
    assert cart(system={"A": f"{path}#A"}).system.A.tolist() == [[1, 0.5], [0, 1]]
    with pytest.raises(InputError, match=r"found Prices, A; write book\.xlsx#Prices"):
        read(str(path))
    path.write_bytes(b"PK damaged")
    with pytest.raises(InputError, match="cannot be read"):
        read(str(path))


def test_a_weather_file_marks_what_is_missing(file):
    lines = (DOWNLOADS / "weather.epw").read_text().replace(",4.0,", ",99.9,").splitlines()
    with pytest.raises(InputError, match="line 10: expected a number under 'Dry Bulb Temperature'"):
        read(file(*lines, name="w.epw") + ":dry bulb temperature")


@pytest.mark.parametrize(
    ("header", "written"),
    [
        *(("time", form) for form in ("%y-%m-%d %H:%M", "%d-%m-%y %H:%M", "%m/%d/%Y %H:%M EST", "%Y%m%dT%H%M")),
        *(("MESS_DATUM", "%Y%m%d%H"), ("when", "%Y%m%d%H%M"), ("YYYYMMDD,HH", "%Y%m%d,%H")),
        *(("time,date", "%H:%M,%d.%m.%Y"), ("YEAR,MO,DY,HR", "%Y,%m,%d,%H"), ("YEAR,DOY,HR", "%Y,%j,%H")),
        *(("YY,MM,DD,hh,mm", "%y,%m,%d,%H,%M"), ("date,hour", "%Y-%m-%d,%H%M"), ("date,time", "%Y%m%d,%H:%M")),
        ("Date,Hour", lambda when: f"{when:%Y-%m-%d},{when.hour + 1}"),
        ("date,time", lambda when: f"{when:%Y-%m-%d,%H:%M}-{when + timedelta(hours=1):%H:%M}"),
        ("Date,Hour Ending", lambda when: f"{when:%Y-%m-%d},{when.hour + 1}:00"),
        ("Date,HE", lambda when: f"{when:%Y-%m-%d},{when.hour + 1}"),
        ("MTU,Area", "%d/%m/%Y %H:%M:%S - %d/%m/%Y %H:59:59,BZN|XX"),
        ("HourUTC", lambda when: f"{45321 + (when - datetime(2024, 1, 30)) / timedelta(days=1):.6f}"),
        ("unix", lambda when: f"{when.replace(tzinfo=UTC).timestamp():.0f}000"),
    ],
)
def test_spellings_of_time(file, header, written):
    moments = hours(datetime(2024, 1, 30), 80)
    stamps = [when.strftime(written) if isinstance(written, str) else written(when) for when in moments]
    lines = [f"{header},price", *(f"{stamp},{k}" for k, stamp in enumerate(stamps))]
    assert_array_equal(read(file(*lines), start="2024-01-31 05:00"), range(29, 80))
    assert_array_equal(read(file(lines[0], *lines[:0:-1])), range(80))
    with pytest.raises(InputError, match="line 12: expected timestamps 1 hour apart"):
        read(file(*lines[:11], *lines[12:]) + ":price")


@pytest.mark.slow
@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "America/Chicago"])
@pytest.mark.parametrize("start", [datetime(2024, 3, 9), datetime(2024, 10, 26)])
def test_a_change_of_the_clocks(file, zone, start):
    moments = [when.astimezone(tz.gettz(zone)) for when in hours(start.replace(tzinfo=UTC), 560)]
    for header, form in (("time", "%Y-%m-%d %H:%M %Z"), (f"time ({zone})", "%Y-%m-%d %H:%M")):
        lines = [f"{when:{form}},{k}" for k, when in enumerate(moments)]
        assert_array_equal(read(file(f"{header},price", *lines)), range(560))
        assert_array_equal(read(file(f"{header},price", *lines[::-1])), range(560))


def test_an_empty_row_for_the_hour_that_is_skipped(file):
    prices = enumerate([1, 2, "", 3, 4])
    lines = [f"31.03.2024 0{hour}:00 - 31.03.2024 0{hour + 1}:00,{price}" for hour, price in prices]
    assert read(file("MTU (CET/CEST),price", *lines)).tolist() == [1, 2, 3, 4]


def test_zones_are_told_apart(file):
    def day(zone):
        return file("time,price", *(f"2024-01-05 {k:02}:00 {zone},{k}" for k in range(24)), name=f"{zone}.csv")

    both = {"u_price": day("CET"), "u_ref": day("EST")}
    cost = cart(cost=both, start="2024-01-05T10:00Z", horizon=1).cost
    assert (cost.u_price[0, 0], cost.u_ref[0, 0]) == (11, 5)
    with pytest.raises(InputError, match="different zones; give start its offset"):
        cart(cost=both, start="2024-01-05 10:00")
    with pytest.warns(UserWarning, match="set the top-level start"):
        cart(cost=both)


def test_dates_that_may_be_either_are_refused_where_that_matters(file):
    path = file("time,price", *(f"05/01/2024 {k:02}:00,{k}" for k in range(9)))
    assert len(read(path)) == 9
    daily = {"file": DOWNLOADS / "hour-ranges.csv", "column": "North", "period": True}
    assert read(daily, start="2026-07-07 02:00")[0] == PRICES[2]
    assert read(path, start="2024-01-05 02:00")[0] == read(path, start="2024-05-01 02:00")[0] == 2
    with pytest.raises(InputError, match="line 2: '05/01/2024 00:00' may be 05 January 2024 or 01 May 2024; write"):
        read({"file": path, "period": True}, start="2024-02-05 02:00")
    with pytest.raises(InputError, match="may be 05 January"):
        read_log(path).sampled(["price"]).step_at("2024-01-05 02:00")


@pytest.mark.parametrize("header", ["Time (s)", "time", "t", "elapsed_seconds", "seconds"])
@pytest.mark.parametrize("first", [0, 21600])
def test_elapsed_seconds(file, header, first):
    lines = [f"{header},price", *(f"{first + 900 * k},{k}" for k in range(9))]
    for dt in (0.25, 900):
        assert_array_equal(read(file(*lines), dt), range(9))
    with pytest.raises(InputError, match=r"not system\.dt = 1"):
        read(file(*lines) + ":price")
    with pytest.raises(InputError, match="line 5: expected timestamps"):
        read(file(*lines[:4], *lines[5:]) + ":price", 900)


def test_what_only_looks_like_time(file):
    assert cart(cost={"x_ref": file("T,h", "1,2", "2,3", "4,5")}).cost.x_ref[:, 0].tolist() == [1, 2, 4]
    assert cart(system={"A": file("time,v", "0,1", "1,1")}).system.A.tolist() == [[0, 1], [1, 1]]
    assert len(read(file("time,price", "0,5", "1,6", "2,7") + ":price", 0.1)) == 3
    assert len(read(file("hours,price", "0,5", "0.08,6", "0.17,7", "0.25,8") + ":price", 5)) == 4


@pytest.mark.slow
def test_a_typical_year(file):
    years = [1999, 2004, 1988, 1988, 2011, 2003, 1995, 2007, 2001, 1990, 2010, 1997]
    moments = hours(datetime(2001, 1, 1), 8760)
    lines = [f"{years[when.month - 1]}{when:%m%d:%H%M},{k}" for k, when in enumerate(moments)]
    assert_array_equal(read(file("time(UTC),T2m", *lines), start="2025-03-01"), range(59 * 24, 8760))
    with pytest.raises(InputError, match="line 746: expected timestamps 1 hour apart"):
        read(file("time(UTC),T2m", *lines[:744], *lines[745:]))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["day;sun", "a;212", "b;1.410"], "'1.410' on line 3 may be a decimal or thousands"),
        (["day;sun", "a;212", "b;1,410"], "'1,410' on line 3 may be a decimal or thousands"),
        (["x;sun", "1.200,5;212.0", "2,5;1.410"], "'1.410' on line 3 may be a decimal or thousands"),
        (["sun", "1,5", "2,5"], "line 2: expected 1 cells, as the header on line 1 has, but found 2"),
        (["x,sun,y", "1,15,1", "2,16,1", "3,1"], "line 4: expected a whole row"),
        (["sun,y", "1,1", "2,1", "error,"], "line 4: expected a number"),
        (["x,sun", "1,5", "2,6", "Total,11"], "line 4: expected data, but found 'Total'"),
        (["time,sun", "0:00,5", "1:0O,6", "2:00,7", "3:00,8"], "line 3: expected a timestamp"),
        (["time,sun", "O:00,5", "1:00,6", "2:00,7", "3:00,8"], "line 2: expected a timestamp"),
    ],
)
def test_what_would_be_misread_is_refused(file, lines, message):
    with pytest.raises(InputError, match=message):
        read(file(*lines) + ":sun")


def test_what_may_be_misread_gets_a_warning(file):
    with pytest.warns(UserWarning, match=r"'1\.125' on line 2 is read as a decimal"):
        assert read(file("day;sun", "a;1.125", "b;2.375") + ":sun").tolist() == [1.125, 2.375]
    with pytest.warns(UserWarning, match="'1,200' on line 2 is read as a decimal"):
        read(file("wind;sun", "0,5;1,200", "1;900") + ":sun")
    with pytest.warns(UserWarning, match="line 3: -999 is read as a number, but may mark a missing one"):
        read(file("sun", "4", "-999", "5"))


def test_details_above_a_table_without_times(file):
    assert read(file("lat,lon", "48,11", "", "x,sun", "1,5", "2,6") + ":sun").tolist() == [5, 6]
    assert read(file("Site,Town", "Height,40", "", "day,sun", "a,5", "b,6") + ":sun").tolist() == [5, 6]
    assert read(file("Year,Month,Day,Period,sun", "2024,1,1,1,5", "2024,1,1,2,6") + ":sun").tolist() == [5, 6]


def test_a_date_and_a_time_between_spaces(file):
    assert read(file("time sun", "12/25/2024 12:00 AM 5", "12/25/2024 01:00 AM 6") + ":sun").tolist() == [5, 6]


def test_a_stray_quote_swallows_no_row(file):
    assert read(file("sun,note", '1,"open', "2,calm", '3,5 ft"', "4,calm") + ":sun").tolist() == [1, 2, 3, 4]
