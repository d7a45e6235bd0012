"""A broker that allows only what its ACLs grant, and the rights that the docs list."""

import asyncio
import re
from contextlib import aclosing
from pathlib import Path

import pytest
from brokers import Broker, launcher
from clusters import Cluster, document, eventually, logged
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    NewPartitions,
    ResourcePatternType,
    ResourceType,
)
from daemons import running, tracked, wire
from examples import BURSTY

from streamfit import subscribe
from streamfit.formats.wire.parser import WireParser
from streamfit.service.clients.kafka_sender import KafkaSender
from streamfit.support.errors import InputError

DATA = wire(BURSTY, 3000)
PAGE = (Path(__file__).parents[3] / "docs" / "kafka-clusters.md").read_text()
ROW = r"^\| (topic|group|transactional id) \| `(topic|state_topic|models_topic|group|GROUP/)`.*?\| (.*?) \|"
LISTED = [
    (kind, key, right) for kind, key, rights in re.findall(ROW, PAGE, re.M) for right in rights.split(", ")
]
KINDS = {"topic": "TOPIC", "group": "GROUP", "transactional id": "TRANSACTIONAL_ID"}


@pytest.fixture(scope="module")
def guarded(require, tmp_path_factory):
    """The broker, whose plain listener may do anything, and the address at which users log in."""
    reason = launcher.lacking()
    require(reason is None, reason)
    address = f"127.0.0.1:{launcher.free_port()}"
    overrides = {
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.users.plain.sasl.jaas.config": (
            'org.apache.kafka.common.security.plain.PlainLoginModule required user_tester="right";'
        ),
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,USERS:SASL_PLAINTEXT",
        "listeners": f"USERS://{address}",
    }
    with Broker(tmp_path_factory.mktemp("guarded"), overrides) as broker:
        yield broker, address


@pytest.fixture
def cluster(guarded, monkeypatch):
    access = {"SECURITY_PROTOCOL": "SASL_PLAINTEXT", "SASL_USERNAME": "tester", "SASL_PASSWORD": "right"}
    for key, value in access.items():
        monkeypatch.setenv(f"STREAMFIT_KAFKA__{key}", value)
    cluster = Cluster(guarded[0])
    cluster.settings |= {"bootstrap": guarded[1], "partitions": 1}
    return cluster


def name_of(cluster, key):
    return cluster.settings["group"] + "/" if key == "GROUP/" else cluster.settings[key]


async def grant(cluster, rights):
    bindings = [
        AclBinding(
            ResourceType[KINDS[kind]],
            name_of(cluster, key),
            ResourcePatternType.PREFIXED if key == "GROUP/" else ResourcePatternType.LITERAL,
            "User:tester",
            "*",
            AclOperation[right.replace("Configs", "_Configs").upper()],
            AclPermissionType.ALLOW,
        )
        for kind, key, right in rights
    ]
    await asyncio.gather(*map(asyncio.wrap_future, cluster.admin.create_acls(bindings).values()))


async def test_the_listed_rights_are_enough(cluster, caplog):
    await grant(cluster, LISTED)
    async with cluster.daemon({"partitions": 1}) as daemon:
        await cluster.produce({"key": b"lan", "value": DATA})
        await daemon.send(wire(BURSTY, 3000, "socket"))
        for stream in ("lan", "socket"):
            await cluster.reaches(stream, tracked(DATA)[-1])
    await asyncio.wrap_future(
        cluster.admin.create_partitions([NewPartitions(cluster.events, 2)])[cluster.events]
    )
    await cluster.produce({"value": wire(BURSTY, 3000, "added"), "partition": 1})
    async with cluster.daemon() as daemon:
        await cluster.reaches("added", tracked(DATA)[-1])
        assert await daemon.latest("lan") == document(tracked(DATA)[-1])
    assert not [record for record in caplog.records if "lacks the right" in str(vars(record))]


@pytest.mark.parametrize("taken", LISTED, ids="-".join)
async def test_a_right_taken_away_is_named(cluster, caplog, taken):
    kind, key, right = taken
    await grant(cluster, [each for each in LISTED if each != taken])
    if right == "Alter":
        await cluster.create(cluster.events, 2)
        await cluster.create(cluster.state, 1, {"cleanup.policy": "compact"})
        await cluster.produce({"value": DATA, "partition": 0})
    async with running(kafka=cluster.settings, checkpoint_interval=0.1):
        await logged(caplog, f"lacks the right {right} on the {kind} {name_of(cluster, key)}")
        if right == "Alter":
            await cluster.reaches("lan", tracked(DATA)[-1])


async def test_a_hidden_topic_is_not_called_missing_and_a_grant_needs_no_restart(cluster, caplog):
    await cluster.create(cluster.state, 1, {"cleanup.policy": "compact"})
    await grant(cluster, [each for each in LISTED if each[1] != "state_topic"])
    async with running(kafka=cluster.settings) as daemon:
        await logged(caplog, f"lacks the right Write on the topic {cluster.state}")
        await grant(cluster, [each for each in LISTED if each[1] == "state_topic"])

        async def is_ready():
            return (await daemon.get("/readyz"))[0] == 200

        await eventually(is_ready)
    assert not [record for record in caplog.records if "create it" in str(vars(record))]


@pytest.mark.parametrize("granted", ["Create", "Describe"], ids=["hidden", "visible"])
async def test_clients_name_their_right(cluster, granted):
    await cluster.create(cluster.events, 1)
    await grant(cluster, [("topic", "topic", granted)])
    url = f"kafka://{cluster.settings['bootstrap']}/{cluster.events}"

    def send():
        with KafkaSender(url) as sender:
            sender.send(*WireParser().feed(DATA).batches[0])
            sender.finish()

    with pytest.raises((ConnectionError, InputError), match=f"right Write on the topic {cluster.events}"):
        await asyncio.to_thread(send)
    with pytest.raises((ConnectionError, InputError), match=f"right Read on the topic {cluster.events}"):
        async with aclosing(subscribe(url)) as updates:
            await anext(updates)
