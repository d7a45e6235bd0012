import json

import pytest
from examples import BURSTY

from streamfit import InputError
from streamfit.formats.models import read_model


def test_a_model_is_read_from_a_document_a_fit_or_the_last_update(write):
    document = BURSTY.to_document()
    fitted = json.dumps({"model": document})
    for content in (json.dumps(document, indent=1), fitted.encode("utf-16"), f'{{"model": 0}}\n{fitted}\n'):
        assert read_model(write(content)).to_document() == document


@pytest.mark.parametrize("content", ["", "0.5\n0.7\n", "[1]", "[" * 100_000, b"\xff", "{}\n{"], ids=len)
def test_what_is_not_a_model_is_refused(write, content):
    with pytest.raises(InputError, match=r"data\.txt: .*JSON"):
        read_model(write(content))
