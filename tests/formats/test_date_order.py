"""Tables, logs and wire lines read a date alike."""

import pytest
from dateutil.parser import parse

from streamfit import InputError
from streamfit.formats.files import read_stamps
from streamfit.formats.options import ReadOptions

FORMS = {"table": ("time,bytes\n", "{},3\n"), "log": ("", "{} INFO order 1 done\n"), "wire": ("", "{}\n")}
EVENING, MORNING = ["23:59:57", "23:59:58", "23:59:59"], ["00:00:01", "00:00:02"]


def on(day, clocks=EVENING):
    return [f"{day} {clock}" for clock in clocks]


@pytest.fixture(params=FORMS)
def days_in(request, tmp_path):
    """The distinct days of a record, given each file's times."""
    header, line = FORMS[request.param]

    def read(*files, **options):
        paths = [tmp_path / f"{number}.txt" for number in range(len(files))]
        for path, times in zip(paths, files, strict=True):
            path.write_text(header + "".join(map(line.format, times)))
        times = [stamps.times for _, stamps in read_stamps(paths, ReadOptions(**options))]
        return sorted({str(day) for batch in times for day in batch.astype("M8[ns]").astype("M8[D]")})

    return read


@pytest.mark.parametrize(
    ("text", "order", "day"),
    [
        ("13/04/2024", None, "2024-04-13"),
        ("04/04/2024", None, "2024-04-04"),
        ("12/31/68", None, "2068-12-31"),
        ("12/31/69", None, "1969-12-31"),
        ("31-Dec-69", None, "1969-12-31"),
        ("03/04/24", "dmy", "2024-04-03"),
        ("03/04/24", "ymd", "2003-04-24"),
        ("2024/03/04", "dmy", "2024-03-04"),
    ],
)
def test_a_certain_date_needs_no_note(days_in, caplog, text, order, day):
    assert days_in(on(text), date_order=order) == [day]
    assert "--date-order" not in caplog.text


@pytest.mark.parametrize(
    ("text", "taken"),
    [("03/04/24", "4 March 2024"), ("03.04.24", "3 April 2024"), ("17/06/09", "9 June 2017")],
)
def test_a_guess_is_spelt_out(days_in, caplog, text, taken):
    assert days_in(on(text)) == [f"{parse(taken):%F}"]
    assert f"'{text}' was read as {taken}; --date-order" in caplog.text


def test_midnight_shows_the_order(days_in, caplog):
    assert days_in(on("03/04/24") + on("04/04/24", MORNING)) == ["2024-04-03", "2024-04-04"]
    assert "read as 3 April 2024" in caplog.text


def test_days_are_not_guessed_from_months(days_in):
    with pytest.raises(InputError, match="could be more than one date; give --date-order dmy or mdy"):
        days_in([f"01/0{month}/2024 00:00:00" for month in range(1, 6)])


def test_an_impossible_date_is_named(days_in):
    with pytest.raises(InputError, match=r"line [45]: '31/04/2024' is not a date"):
        days_in(on("30/04/2024") + on("31/04/2024"))


def test_the_files_of_a_record_share_one_order(days_in):
    assert days_in(on("13/04/2024"), on("12/04/2024")) == ["2024-04-12", "2024-04-13"]
    assert days_in(on("04/03/24"), on("04/04/24", MORNING)) == ["2024-04-03", "2024-04-04"]
    with pytest.raises(InputError, match="give --date-order dmy"):
        days_in(on("03/04/24"), on("04/04/24", MORNING))


def test_files_that_are_each_certain_may_differ(days_in):
    assert days_in(on("13/04/2024"), on("04/14/2024")) == ["2024-04-13", "2024-04-14"]
