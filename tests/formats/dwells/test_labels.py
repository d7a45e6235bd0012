"""A record whose classes are numbered otherwise than the scheme's."""

import pytest

from streamfit import InputError, Model, fit, read_events


def test_the_error_names_both_sets_of_labels(write):
    events = read_events(write("Segment: 1\n" + "2 1.5\n1 3\n" * 3))
    with pytest.raises(InputError, match=r"labels \('1', '2'\) differ from the scheme's \('0', '1'\)"):
        fit(events, init=Model.bivariate([[-1000, 1000], [100, -100]], ["1", "0"]))
