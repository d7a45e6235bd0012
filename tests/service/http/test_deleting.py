import aiohttp
from aiohttp.test_utils import TestClient, TestServer
from daemons import running, wire
from examples import BURSTY

from streamfit.service.configuration import load_settings
from streamfit.service.http.routes import Routes
from streamfit.service.streams.publisher import Publisher


async def delete(client, headers=None):
    async with (
        aiohttp.ClientSession() as session,
        session.delete(f"{client.url}/v1/streams/lan", headers=headers) as answer,
    ):
        return answer.status


async def test_without_a_token_only_a_local_request_deletes():
    async with running() as client:
        await client.send(wire(BURSTY, 600))
        for headers in (
            {"Origin": "http://other.example"},
            {"Origin": "http://127.0.0.1:1"},
            {"Origin": "null"},
            {"Sec-Fetch-Site": "same-site"},
            {"Host": "other.example", "Origin": "http://other.example", "Sec-Fetch-Site": "same-origin"},
            {"X-Forwarded-For": "192.0.2.1"},
        ):
            assert await delete(client, headers) == 403, headers
        assert await delete(client, {"Origin": client.url, "Sec-Fetch-Site": "same-origin"}) == 204
        assert await delete(client) == 404
        assert (await client.get("/v1/history?stream=lan"))[0] == 404


async def test_with_a_token_deleting_needs_it():
    async with running(token="sesame") as client:
        await client.send(b"AUTH sesame\n1 lan\n")
        assert await delete(client) == 401
        assert await delete(client, {"Authorization": "Bearer sesame", "Host": "other.example"}) == 204


async def test_new_settings_bring_their_token_at_once():
    async with running() as client:
        routes = Routes(load_settings(token="old"), client.daemon.engine, Publisher(0), lambda: "ready")
        async with TestClient(TestServer(routes.application(), host="127.0.0.1")) as session:
            routes.settings = load_settings(token="new")
            for token, status in (("old", 401), ("new", 404)):
                answer = await session.delete("/v1/streams/lan", headers={"Authorization": f"Bearer {token}"})
                assert answer.status == status
