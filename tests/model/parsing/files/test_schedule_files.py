"""Schedules as spreadsheets and pandas save them."""

from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest
from dateutil import tz
from numpy.testing import assert_array_equal

from cart import cart
from ccgym import InputError
from ccgym.model.parsing.files.spreadsheet import read_spreadsheet

pytestmark = pytest.mark.filterwarnings("error")

START = datetime(2023, 1, 1)


@pytest.fixture
def file(tmp_path):
    def file(lines, name="year.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return str(tmp_path / name)

    return file


def prices(reference, dt=1):
    return cart(system={"dt": dt}, cost={"u_price": reference}).cost.u_price[:, 0]


def hours(count, start=START):
    return [start + timedelta(hours=k) for k in range(count)]


def sheet(stamps, delimiter=","):
    return [f"Time{delimiter}price", *(f"{stamp}{delimiter}{k}" for k, stamp in enumerate(stamps))]


def in_summer_time(moment):
    return moment.astimezone(timezone(timedelta(hours=2 if 3 < moment.month < 11 else 1))).isoformat()


@pytest.mark.slow
def test_a_year_of_hours(file):
    assert_array_equal(prices(file(sheet(map(in_summer_time, hours(8760, START.replace(tzinfo=UTC)))))), range(8760))


@pytest.mark.slow
@pytest.mark.parametrize(
    "written",
    [
        *("%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y %H:%M:%S"),
        *("%d-%b-%Y %H:%M:%S", '"%b %d, %Y %H:%M"', "%H:%M", "%Y-%m-%d %H:%M:%S+01:00"),
        lambda moment: f"{44927 + (moment - START) / timedelta(days=1):.5f}",
        lambda moment: f"{moment.replace(tzinfo=UTC).timestamp():.0f}",
    ],
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_any_spelling_of_time_is_read_and_checked(file, written, delimiter):
    stamps = [moment.strftime(written) if isinstance(written, str) else written(moment) for moment in hours(400)]
    assert_array_equal(prices(file(["Exported 2024-05-01", *sheet(stamps, delimiter)])), range(400))
    with pytest.raises(InputError, match=r"cost.u_price: .*line 102: expected timestamps .* apart, but .* later"):
        prices(file(sheet(stamps[:100] + stamps[101:], delimiter)))


def test_a_date_and_a_time_in_two_columns(file):
    lines = [f"{moment:%d/%m/%Y},{moment:%H:%M},{k}" for k, moment in enumerate(hours(60))]
    assert_array_equal(prices(file(["date,time,price", *lines])), range(60))


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (hours(5) + hours(5, datetime(2023, 1, 1, 4)), "line 7: .* repeats a time; rows are read one per step"),
        ([*hours(5), START], "line 7: .* goes back"),
        (hours(5, datetime(2023, 3, 26, 9)) + hours(5, datetime(2023, 3, 26, 15)), "line 7: .* 2 hours later"),
        (hours(5, datetime(2023, 3, 23, 21)) + hours(5, datetime(2023, 3, 24, 3)), "line 7: .* 2 hours later"),
        ([*hours(5), "2023-13-45 05:00", *hours(5)], "line 7: expected a timestamp"),
        ([*hours(9), "Total"], "line 11: expected a timestamp, but found 'Total'"),
    ],
)
def test_uneven_timestamps_are_refused(file, stamps, message):
    with pytest.raises(InputError, match=message):
        prices(file(sheet(stamps)))


@pytest.mark.parametrize(
    ("heading", "written"),
    [
        ("time", "%Y-%m-%d %H:%M"),
        ("time", "%Y%m%d%H"),
        ("time", "%d.%m.%Y %H:00 - %d.%m.%Y %H:59"),
        ("Year,Month,Day,Hour", "%Y,%m,%d,%H"),
        ("Month,Day,Hour", "%m,%d,%H"),
        ("Hour,Minute", "%H,%M"),
    ],
)
@pytest.mark.parametrize("first", [datetime(2023, 3, 20, tzinfo=UTC), datetime(2023, 10, 23, tzinfo=UTC)])
def test_a_change_of_the_clocks_without_a_zone_is_read_with_a_warning(file, heading, written, first):
    local = [moment.astimezone(tz.gettz("Europe/Berlin")) for moment in hours(200, first)]
    reference = file([f"{heading},price", *(f"{moment:{written}},{k}" for k, moment in enumerate(local))]) + ":price"
    with pytest.warns(UserWarning, match="at line 147 is taken for a change of the clocks"):
        assert_array_equal(prices(reference), range(200))


def test_a_day_of_25_numbered_hours(file):
    lines = [f"2023,10,{day},{hour + 1}" for day, count in ((28, 24), (29, 25), (30, 24)) for hour in range(count)]
    reference = file(["Year,Month,Day,Hour,price", *(f"{line},{k}" for k, line in enumerate(lines))]) + ":price"
    with pytest.warns(UserWarning, match="change of the clocks"):
        assert_array_equal(prices(reference), range(73))


@pytest.mark.parametrize(
    ("lines", "doubt"),
    [
        (["Site,Berlin", "Height,40", "", "first,5", "second,6"], "the rows up to line 2 are read as data"),
        (["price", "81,5", "79,25"], "if the commas are decimal"),
        ([" price", "0 81.5", "1 79.25"], "if it numbers the rows"),
    ],
)
def test_headings_that_cast_doubt_on_the_numbers_get_a_warning(file, lines, doubt):
    with pytest.warns(UserWarning, match=doubt):
        read_spreadsheet(Path(file(lines)))


@pytest.mark.parametrize(
    ("lines", "columns"),
    [([",price", "-,EUR", "0,81.5", "1,79.25"], None), (["load,price", "kW,1", "3,81.5", "4,79.25"], "price")],
)
def test_a_row_of_units_is_not_data(file, lines, columns):
    assert read_spreadsheet(Path(file(lines)), columns).numbers.tolist() == [[81.5], [79.25]]


@pytest.mark.parametrize("line", [1, 4, 8])
def test_a_timestamp_without_its_value_is_refused(file, line):
    lines = sheet(hours(8))
    lines[line] = lines[line].split(",")[0] + ","
    with pytest.raises(InputError, match=f"line {line + 1}: expected numbers beside the timestamp"):
        prices(file(lines))


def test_the_spacing_is_dt_in_some_unit(file):
    quarters = file(sheet([START + timedelta(minutes=15 * k) for k in range(9)]))
    for dt in (0.25, 15, 900, None):
        assert len(prices(quarters, dt)) == 9
    with pytest.raises(InputError, match=r"cost.u_price .* 15 minutes apart, which is not system.dt = 1"):
        prices(quarters, 1)


def test_two_files_must_keep_the_same_time(file):
    first = file(sheet(hours(9)))
    with pytest.warns(UserWarning, match="the first row of each is taken for time 0"):
        cart(cost={"u_ref": first, "u_price": file(sheet(hours(12)[3:]), "late.csv")})
    with pytest.raises(InputError, match=r"expected timestamps 1 hour apart, as in cost.u_ref"):
        cart(cost={"u_ref": first, "u_price": file(sheet(hours(18)[::2]), "sparse.csv")})


def test_columns_are_picked_by_name(file):
    lines = ["when,note,Sun,price", ",,W,EUR", *(f"{t},{'odd' * (k % 2)},{k},{-k}" for k, t in enumerate(hours(4)))]
    path = file(lines)
    cost = cart(cost={"u_price": f"{path}:price", "x_ref": f"{path}: price, sun"}).cost
    assert cost.u_price.ravel().tolist() == [0, -1, -2, -3]
    assert cost.x_ref[3].tolist() == [-3, 3]
    with pytest.raises(InputError, match="no column named 'prise'; did you mean 'price'"):
        prices(f"{path}:prise")
    with pytest.raises(InputError, match="line 3: expected a number under 'b'"):
        prices(file(["a,b", "1,2", "3,", "5,6"]) + ":b")


def test_the_header_that_pandas_writes_is_no_sample(file):
    samples = 0.01 * np.random.default_rng(0).normal(size=(200, 2))
    noise = cart(noise={"samples": file(["0,1", *(f"{a},{b}" for a, b in samples)])}).noise
    assert np.sqrt(np.diag(noise.covariance)) == pytest.approx(samples.std(axis=0))
    assert prices(file(["0", "2.0", "2.5"])).tolist() == [2, 2.5]
    assert prices(file([",0", *(f"{t},{k + 0.5}" for k, t in enumerate(hours(3)))])).tolist() == [0.5, 1.5, 2.5]


def test_a_matrix_that_starts_like_that_header_is_told_by_its_shape(file):
    for lines in (["0,1", "-2.5,-0.3"], ["0,1", "0.0,1.0", "-2.5,-0.3"]):
        assert cart(system={"A": file(lines)}).system.A.tolist() == [[0, 1], [-2.5, -0.3]]
    assert prices(file(["0", "0.5", "1", "1.5"])).tolist() == [0, 0.5, 1, 1.5]


def test_where_it_may_be_either_there_is_a_warning(file):
    circle = [f"{np.sin(k / 9):.4f},{np.cos(k / 9):.4f}" for k in range(1, 30)]
    with pytest.warns(UserWarning, match="cost.x_ref: .* read as data, but may be the header that pandas writes"):
        assert len(cart(cost={"x_ref": file(["0,1", *circle])}).cost.x_ref) == 30


@pytest.mark.parametrize(
    ("lines", "column"),
    [
        (["price", "1.5", "", "3.5", "4.5"], ""),
        (["price", "1.5", '""', "3.5", "4.5"], ""),
        (["day,price", "Mon,1.5", "Tue,", "Wed,3.5", "Thu,4.5"], ":price"),
        (["load,price", "1,1.5", ",", "3,3.5", "4,4.5"], ":price"),
    ],
)
def test_a_missing_value_does_not_shift_a_schedule_in_silence(file, lines, column):
    with pytest.warns(UserWarning, match="cost.u_price: .*line 3 has no value"):
        assert_array_equal(prices(file(lines) + column), [1.5, 3.5, 4.5])


def test_spacing_and_comments_are_no_missing_values(file):
    assert_array_equal(prices(file(["1.5", "", "2.5", "", "3.5", ""])), [1.5, 2.5, 3.5])
    assert_array_equal(prices(file(["1.5", "# peak", "2.5", "3.5"])), [1.5, 2.5, 3.5])
    assert_array_equal(prices(file(["load,price", "1,1.5", "", "2,2.5", "3,3.5"]) + ":price"), [1.5, 2.5, 3.5])
