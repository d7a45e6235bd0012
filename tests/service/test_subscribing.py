import asyncio
import json
from contextlib import aclosing
from pathlib import Path

import pytest
from daemons import PATIENCE, running, wire
from examples import BURSTY, CHANNEL, random_model
from jsonschema import Draft202012Validator, ValidationError

from streamfit import subscribe

SCHEMAS = {
    name: json.loads((Path(__file__).parents[2] / f"docs/schemas/{name}.json").read_text())
    for name in ("model", "update")
}


async def test_a_subscriber_outlives_a_restart_and_drops_the_repeat(tmp_path):
    lines = wire(BURSTY, 2001).splitlines(keepends=True)
    async with running(state_dir=tmp_path) as daemon:
        await daemon.send(b"".join(lines[:1001]))
        updates = subscribe(daemon.url)
        assert (await anext(updates)).events == 1000
    following = asyncio.ensure_future(anext(updates))
    async with running(state_dir=tmp_path, http=str(daemon.addresses["http"])) as daemon, aclosing(updates):
        await daemon.until("subscribers", 1)
        await daemon.send(b"".join(lines[1001:]))
        assert (await asyncio.wait_for(following, PATIENCE)).events > 1000


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (BURSTY, {"service_rate": 5, "wait_target": 0.1}),
        (CHANNEL, {}),
        (random_model("bmap", 2, 0), {"kind": "bmap"}),
    ],
)
async def test_real_output_meets_the_schemas(model, settings):
    async with running(**settings) as daemon:
        await daemon.send(wire(model, 600))
        update = await daemon.latest("lan")
    for name, document in (("update", update), ("model", update["model"])):
        Draft202012Validator.check_schema(SCHEMAS[name])
        Draft202012Validator(SCHEMAS[name]).validate(document)
    with pytest.raises(ValidationError):
        Draft202012Validator(SCHEMAS["update"]).validate(update | {"model": {"kind": "mmpp"}})
    assert SCHEMAS["update"]["$defs"]["model"].items() <= SCHEMAS["model"].items()
