import json
from pathlib import Path

import pytest
from daemons import running, wire
from examples import BURSTY, CHANNEL, random_model
from jsonschema import Draft202012Validator, ValidationError

SCHEMAS = {
    name: json.loads((Path(__file__).parents[3] / f"docs/schemas/{name}.json").read_text())
    for name in ("model", "update")
}


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (BURSTY, {"service_rate": 5, "wait_target": 0.1}),
        (BURSTY, {"service_time": 0.01, "wait_target": 0.1}),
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
