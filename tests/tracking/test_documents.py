import json
from pathlib import Path
from typing import get_args, get_type_hints, is_typeddict

import pytest

from streamfit.tracking.documents import Fit, Outlook, Summary

SCHEMA = json.loads((Path(__file__).parents[2] / "docs" / "schemas" / "update.json").read_text())


def check_same_keys(declared, schema):
    hints = get_type_hints(declared)
    assert (hints.keys(), declared.__required_keys__) == (
        schema["properties"].keys(),
        {*schema.get("required", ())},
    )
    for key, hint in hints.items():
        for inner in filter(is_typeddict, [hint, *get_args(hint)]):
            check_same_keys(inner, schema["properties"][key])


@pytest.mark.parametrize("section", [Fit, Summary, Outlook])
def test_the_schema_has_the_keys_of_each_type(section):
    check_same_keys(section, SCHEMA["properties"][section.__name__.lower()])
