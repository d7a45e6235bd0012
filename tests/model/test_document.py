import json

import numpy as np
import pytest
from examples import BIVARIATE, BURSTY, SHAPES, random_model

from streamfit import InputError, Model

MMPP = {"kind": "mmpp", "D0": [[-110, 10], [1, -11]], "D1": [[100, 0], [0, 10]]}
STATES = {"kind": "bivariate", "states": ["1", "0"], "generator": [[-1, 1], [2, -2]]}


@pytest.mark.parametrize("shape", SHAPES)
def test_documents_round_trip(shape):
    model = random_model(shape, 3, 1)
    assert Model.from_document({"model": json.loads(json.dumps(model.to_document()))}) == model


def test_a_rounded_diagonal_is_recomputed():
    assert Model.from_document(MMPP | {"D0": [[-110.01, 10], [1, -11]]}) == BURSTY


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ([], "JSON object"),
        (MMPP | {"format": "streamfit.model/2"}, "streamfit.model/2"),
        (MMPP | {"kind": "hmm"}, "kind"),
        (MMPP | {"D0": [[-120, 10], [1, -11]]}, r"D0\[0\]\[0\] is -120"),
        (MMPP | {"D0": [[-90, -10], [1, -11]]}, "negative"),
        (MMPP | {"D0": [[-110, 10], [1]]}, "rows of numbers"),
        (MMPP | {"D0": [[-110, float("nan")], [1, -11]]}, "finite"),
        (MMPP | {"D1": [[99, 1], [0, 10]]}, "diagonal D1"),
        (MMPP | {"D1": [[100]]}, "rows"),
        (MMPP | {"D2": [[1, 0], [0, 1]]}, "bmap"),
        (MMPP | {"generator": [[-50, 50], [1, -1]]}, "not the sum"),
        (MMPP | {"D0": [[-100, 0], [0, -10]]}, "never reach"),
        (MMPP | {"D0": [[-110, 10], [0, 0]], "D1": [[100, 0], [0, 0]]}, "no events"),
        (MMPP | {"D0": (-np.eye(33)).tolist(), "D1": np.eye(33).tolist()}, "limit is 32"),
        (STATES | {"states": ["1"]}, "a label for each"),
        (STATES | {"states": ["1", "1"]}, "distinct labels"),
        (BIVARIATE.to_document() | {"kind": "mmmp"}, "MMMP"),
    ],
)
def test_a_bad_document_is_refused_with_its_cause(document, message):
    with pytest.raises(InputError, match=message):
        Model.from_document(document)
