import asyncio
import ssl

import aiohttp
import pytest
import trustme
from daemons import running


@pytest.mark.parametrize("tls", [False, True])
async def test_idle_connections_give_way_to_a_probe_and_a_subscriber_stays(tmp_path, tls):
    authority, trust, pem = trustme.CA(), ssl.create_default_context(), tmp_path / "cert.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    authority.configure_trust(trust)
    async with (
        running(max_connections=4, tls_cert=pem if tls else None) as daemon,
        aiohttp.ClientSession() as session,
        session.get(daemon.daemon.urls["http"] + "/v1/updates", ssl=trust),
    ):
        pairs, request = [], b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n"
        for sent in [None, b"", request, request + b"\r\n", request + b"Content-Length: 9\r\n\r\nhalf"]:
            for _ in range(6):
                context = trust if tls and sent is not None else None  # None: not even a handshake
                pairs.append(await asyncio.open_connection(*daemon.addresses["http"], ssl=context))
                pairs[-1][1].write(sent or b"")
                await asyncio.sleep(0.005)
            async with session.get(daemon.daemon.urls["http"] + "/healthz", ssl=trust) as answer:
                assert answer.status == 200
        assert await asyncio.wait_for(pairs[0][0].read(), 5) == b""
        assert await daemon.daemon.engine.run_on_worker(lambda: daemon.daemon._publisher.subscribers) == 1
        for _, writer in pairs:
            writer.transport.abort()


async def test_a_connection_is_refused_when_all_are_in_use():
    async with (
        running(max_connections=1) as daemon,
        aiohttp.ClientSession() as session,
        session.get(daemon.url + "/v1/updates"),
    ):
        reader, writer = await asyncio.open_connection(*daemon.addresses["http"])
        assert (await reader.read()).startswith(b"HTTP/1.1 503")
        writer.close()
