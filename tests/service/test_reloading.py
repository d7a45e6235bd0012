import asyncio
import signal
import ssl

import aiohttp
import pytest
import trustme
from daemons import FREE, TIMEOUT, running, serving, wire
from examples import BURSTY

from streamfit import InputError
from streamfit.service.configuration import load_settings


async def test_sighup_applies_a_good_file_and_refuses_a_bad_one(tmp_path):
    config = tmp_path / "streamfit.toml"
    config.write_text("max_streams = 1\n")
    with serving(tmp_path, "--config", config, "--horizon", "3") as daemon:

        async def reload(text, outcome, count):
            config.write_text(text)
            daemon.process.send_signal(signal.SIGHUP)
            await daemon.until("reloads_total", count, outcome=outcome)

        await reload("max_streams = 1\n", "applied", 1)  # before the kernels are ready
        await daemon.send(wire(BURSTY, 1000))
        await reload("max_streams = 2\n[model]\nphases = -1\n", "failed", 1)
        assert await daemon.metric("last_reload_successful") == 0
        await daemon.send(wire(BURSTY, 1000, "other"))
        assert list(await daemon.streams()) == ["lan"]

        await reload(
            'max_streams = 2\nunit = "ms"\n[model]\nwait_target = "5ms"\nhorizon = 7\n', "applied", 2
        )
        await daemon.send(wire(BURSTY, 1000, "other"))
        other = await daemon.latest("other")
        assert (other["summary"]["capacity"]["wait_target"], other["outlook"]["horizon"]) == (0.005, 3)
        assert await daemon.metric("events_total", stream="lan") == 1000
        assert await daemon.metric("settings_awaiting_restart") == 1
        logged = {entry["message"]: entry for entry in daemon.logs()}
        assert "phases" in logged["reload failed; the old settings stay in force"]["cause"]
        assert logged["these settings need a restart to change"]["names"] == "unit"
        daemon.process.terminate()
        daemon.process.send_signal(signal.SIGHUP)
        assert await asyncio.to_thread(daemon.process.wait, TIMEOUT) == 0


async def test_the_token_and_certificate_change_together_or_not_at_all(tmp_path):
    files = {"token_file": tmp_path / "token", "tls_cert": tmp_path / "cert.pem"}

    def issue(token):
        authority, context = trustme.CA(), ssl.create_default_context()
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(files["tls_cert"])
        authority.configure_trust(context)
        files["token_file"].write_text(token)
        return context

    async def status(context, token):
        url, headers = daemon.daemon.urls["http"] + "/v1/streams", {"Authorization": f"Bearer {token}"}
        async with (
            aiohttp.ClientSession() as session,
            session.get(url, ssl=context, headers=headers) as answer,
        ):
            return answer.status

    issue("first")
    async with running(**files) as daemon:
        trust = issue("second")
        await daemon.daemon.reload(load_settings(tcp=FREE, udp=FREE, http=FREE, **files))
        assert (await status(trust, "first"), await status(trust, "second")) == (401, 200)
        reader, writer = await asyncio.open_connection(*daemon.addresses["tcp"], ssl=trust)
        writer.write(b"AUTH first\n")
        assert (await reader.readline()).startswith(b"ERROR unauthorized")
        writer.close()

        issue("third")
        files["tls_cert"].write_text("half a file")
        with pytest.raises(InputError, match="PEM"):
            await daemon.daemon.reload(load_settings(tcp=FREE, udp=FREE, http=FREE, **files))
        assert await status(trust, "second") == 200
