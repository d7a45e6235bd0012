import json

import pytest
from examples import BURSTY

from streamfit import read_events
from streamfit.formats.charsets import decode_text
from streamfit.formats.models import read_model

DWELLS = "state;dwell_ms\r\nfermé;500,0\r\nouvert;2000,0\r\n"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_labels_and_documents_survive_each_encoding(write, encoding):
    events = read_events(write(DWELLS.encode(encoding)), values="dwells")
    assert (sorted(events.labels), events.gaps.tolist()) == (["fermé", "ouvert"], [0.5, 2.0])
    assert any("--encoding" in note for note in events.notes) == (encoding == "cp1252")
    assert decode_text('name = "température"\r\n'.encode(encoding), "a.toml") == 'name = "température"\n'
    document = json.dumps(BURSTY.to_document() | {"comment": "été"}, ensure_ascii=False)
    assert read_model(write(document.encode(encoding))).to_document() == BURSTY.to_document()


def test_a_given_encoding_is_not_guessed(write):
    events = read_events(write("да,1\nнет,2\n".encode("koi8-r")), values="dwells", encoding="koi8-r")
    assert (sorted(events.labels), events.notes) == (["да", "нет"], ())
