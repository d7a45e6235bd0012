"""The daemon starts with each manifest's arguments and variables, moved to loopback."""

import json
import os
import re
import socket
from pathlib import Path

import pytest
import yaml
from daemons import FREE, serving

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
SERVICES = yaml.safe_load((DEPLOY / "compose.yml").read_text())["services"]
IMAGE = json.loads(re.search(r"^CMD (.*)", (DEPLOY / "Dockerfile").read_text(), re.M)[1])
UNIT = re.search(r"^ExecStart=\S+ (.*)", (DEPLOY / "streamfit.service").read_text(), re.M)[1].split()
_, STATEFUL = yaml.safe_load_all((DEPLOY / "kubernetes.yml").read_text())
(POD,) = STATEFUL["spec"]["template"]["spec"]["containers"]


@pytest.mark.parametrize(
    ("command", "variables"),
    [
        (IMAGE, SERVICES["streamfit"]["environment"]),
        (UNIT, {}),
        (POD["args"], {entry["name"]: entry["value"] for entry in POD["env"]}),
    ],
    ids=["compose", "systemd", "kubernetes"],
)
async def test_the_daemon_accepts(command, variables, tmp_path):
    assert command[0] == "serve"
    arguments = [
        tmp_path if word.startswith("/") else re.sub(r"0\.0\.0\.0:\d+", FREE, word) for word in command[1:]
    ]
    with socket.create_server(("127.0.0.1", 0)) as silent:
        broker = f"127.0.0.1:{silent.getsockname()[1]}"
        local = {name: value.replace("kafka:9092", broker) for name, value in variables.items()}
        with serving(tmp_path, *arguments, env=os.environ | local) as daemon:
            assert (await daemon.get(POD["livenessProbe"]["httpGet"]["path"]))[0] == 200


def test_compose_publishes_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}
