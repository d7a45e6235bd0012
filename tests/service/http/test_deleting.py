import aiohttp
from daemons import running, wire
from examples import BURSTY


async def delete(client, headers=None):
    async with aiohttp.ClientSession() as session, session.delete(f"{client.url}/v1/streams/lan", headers=headers) as answer:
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
