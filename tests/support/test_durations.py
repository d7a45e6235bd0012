import pytest

from streamfit import InputError
from streamfit.support.durations import parse_duration


def test_durations():
    assert [parse_duration(text) for text in ("0.25", "30us", "5ms", "5s", "2h")] == [
        0.25,
        3e-5,
        5e-3,
        5,
        7200,
    ]
    with pytest.raises(InputError, match="duration"):
        parse_duration("5 parsecs")
