import pytest

from streamfit.service.ingest.authentication import Authenticator

TOKEN = "open-sesame"


@pytest.mark.parametrize("token", [TOKEN, None])
def test_the_auth_line_may_be_split_anywhere(token):
    data = f"AUTH {TOKEN}\r\n1 a\n".encode()
    for cut in range(len(data)):
        authenticator = Authenticator(token)
        assert authenticator.feed(data[:cut]) + authenticator.feed(data[cut:]) == b"1 a\n"
