import asyncio
import logging
from contextlib import aclosing

import pytest
import trustme
from daemons import running
from examples import BURSTY

from streamfit import InputError, subscribe
from streamfit.analysis.simulation import simulate_stamps
from streamfit.service import logs
from streamfit.service.addresses import Address
from streamfit.service.clients.sender import Sender
from streamfit.service.configuration import load_settings
from streamfit.service.security import exposed_listeners

TOKEN = "open-sesame"


def send(url, **access):
    with Sender(url, **access) as sender:
        for stamps in simulate_stamps(BURSTY, 3000, 0):
            sender.send("lan", stamps)
        sender.finish()


async def test_tls_with_a_token_carries_events_in_and_updates_out(tmp_path):
    authority, ca_file = trustme.CA(), tmp_path / "ca.pem"
    authority.cert_pem.write_to_path(ca_file)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "cert.pem")
    async with running(token=TOKEN, tls_cert=tmp_path / "cert.pem") as daemon:
        urls = daemon.daemon.urls
        with pytest.raises(ConnectionError, match="CA file"):
            await asyncio.to_thread(send, urls["tcp"], token=TOKEN)
        with pytest.raises(ConnectionError):
            await asyncio.to_thread(send, urls["tcp"], token="wrong", ca_file=ca_file)
        with pytest.raises(ConnectionError, match="uses TLS"):
            await asyncio.to_thread(send, daemon.to, token=TOKEN)
        await asyncio.to_thread(send, urls["tcp"], token=TOKEN, ca_file=ca_file)
        assert daemon.daemon.engine.streams.statuses["lan"].received == 3000
        async with aclosing(subscribe(urls["http"], token=TOKEN, ca_file=ca_file)) as updates:
            assert (await anext(updates)).stream == "lan"


async def test_without_the_token_only_the_probes_answer():
    async with running(token=TOKEN) as daemon:
        paths = ["/healthz", "/readyz", "/metrics", "/v1/streams", "/v1/updates"]
        assert [(await daemon.get(path))[0] for path in paths] == [200, 200, 401, 401, 401]
        with pytest.raises(ConnectionError, match="right token"):
            await asyncio.to_thread(send, daemon.to)
        assert not daemon.daemon.engine.streams.statuses
        assert daemon.daemon.engine.refused["unauthorized"] == 4


def test_a_token_turns_udp_off_and_is_never_shown(tmp_path):
    (tmp_path / "token").write_text(TOKEN + "\n")
    settings = load_settings(token_file=tmp_path / "token")
    assert (settings.secret, settings.udp) == (TOKEN, None)
    assert load_settings(token=TOKEN, udp=":1").udp.port == 1
    with pytest.raises(InputError) as refusal:
        load_settings(token=f"{TOKEN} twice")
    record = logging.makeLogRecord({"msg": TOKEN, "fields": {"example": f"x {TOKEN}"}})
    logs.Redaction(TOKEN).filter(record)
    assert TOKEN not in f"{settings!r} {refusal.value} {logs.TextFormatter().format(record)}"


def test_public_listeners_that_take_no_token_are_named():
    addresses = {"tcp": Address("0.0.0.0", 1), "udp": Address("::", 1), "http": Address("::1", 1)}
    assert exposed_listeners(addresses, has_token=False) == ["tcp", "udp"]
    assert exposed_listeners(addresses, has_token=True) == ["udp"]
