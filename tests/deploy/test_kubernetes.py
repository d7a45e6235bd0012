"""What the manifest's Service and probes make of a pod."""

import socket
from pathlib import Path

import yaml
from daemons import running, wire
from examples import BURSTY

SERVICE, STATEFUL = yaml.safe_load_all((Path(__file__).parents[2] / "deploy" / "kubernetes.yml").read_text())


def test_the_stateful_set_has_a_headless_service():
    assert STATEFUL["spec"]["serviceName"] == SERVICE["metadata"]["name"]
    assert SERVICE["spec"]["clusterIP"] == "None"


async def test_a_pod_stays_in_service_while_kafka_is_away():
    (pod,) = STATEFUL["spec"]["template"]["spec"]["containers"]
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        async with running(kafka={"bootstrap": f"127.0.0.1:{unanswered.getsockname()[1]}"}) as daemon:
            assert (await daemon.get("/readyz"))[0] == 503
            assert (await daemon.get(pod["readinessProbe"]["httpGet"]["path"]))[0] == 200
            await daemon.send(wire(BURSTY, 3000))
            assert (await daemon.streams())["lan"]["received"] == 3000
