from daemons import running
from surges import surging

from streamfit.events.stamps import Stamps
from streamfit.formats.wire.writer import encode


async def test_many_silent_streams_do_not_hide_a_surge_and_names_stay_the_default_order():
    async with running(phases=1) as client:

        async def names(query):
            return [row["stream"] for row in (await client.get(f"/v1/streams?{query}"))[1]["streams"]]

        await client.send(b"".join(b"1 old-%d\n" % n for n in range(50)))
        await client.pass_time(600)
        await client.send(b"1 api\n", encode("web", Stamps.from_arrays(surging(5000))))
        assert await names("limit=2") == ["api", "old-0"]
        sickest = await names("order=health")
        assert (sickest[0], sickest[-1]) == ("web", "api")
        assert await names("order=health&match=WE") == await names("order=health&health=incident") == ["web"]
        for query in ("order=size", "order=health&health=bad", "order=health&after=api"):
            assert (await client.get(f"/v1/streams?{query}"))[0] == 400
