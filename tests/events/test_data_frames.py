"""pandas and Polars columns as arguments."""

import pandas as pd
import polars as pl
import pytest

from streamfit import Events, InputError, Tracker

START = 1_710_000_000_000_000_001


@pytest.mark.parametrize("column", [pd.Series, pl.from_pandas])
def test_columns_keep_nanoseconds_and_name_nulls(column):
    times = pd.Series(pd.to_datetime([START, START + 2, START + 5], utc=True)).dt.tz_convert("Asia/Tokyo")
    events = Events.from_times(column(times), column(pd.Series(["a", "b", "a"], dtype="category")))
    assert (events.start_ns, events.gaps.tolist(), events.labels) == (START, [2e-9, 3e-9], ("a", "b"))
    assert Events.from_gaps(column(times.diff()[1:])).gaps.tolist() == [2e-9, 3e-9]
    with pytest.raises(InputError, match="time 1 is missing"):
        Tracker().update(column(times.where([True, False, True])))
