"""A guarded broker: logging in to it, and the rights that the docs list."""

import asyncio
import re
from contextlib import aclosing
from pathlib import Path

import pytest
import trustme
from brokers import Broker, launcher
from clusters import Cluster, document, eventually, logged
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    NewPartitions,
    ResourcePatternType,
    ResourceType,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)
from cryptography.hazmat.primitives import serialization
from daemons import command, running, tracked, wire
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


def write_certificates(folder):
    authority, ca_file, keys = trustme.CA(), folder / "ca.pem", folder / "broker.pem"
    authority.cert_pem.write_to_path(ca_file)
    certificate = authority.issue_cert("127.0.0.1")
    # Java reads only PKCS #8 keys.
    key = serialization.load_pem_private_key(certificate.private_key_pem.bytes(), None).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    keys.write_bytes(key + certificate.cert_chain_pems[0].bytes())
    authority.issue_cert("client").private_key_and_cert_chain_pem.write_to_path(folder / "client.pem")
    return ca_file, keys


@pytest.fixture(scope="module")
def guarded(require, tmp_path_factory):
    """The broker, the address at which users log in, and one that also asks for TLS and a certificate."""
    reason = launcher.lacking()
    require(reason is None, reason)
    folder = tmp_path_factory.mktemp("guarded")
    ca_file, keys = write_certificates(folder)
    address, tls_address = (f"127.0.0.1:{launcher.free_port()}" for _ in range(2))
    plain = "org.apache.kafka.common.security.plain.PlainLoginModule required"
    overrides = {
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:owner",  # so the plain listener may do anything
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.users.plain.sasl.jaas.config": f'{plain} user_tester="right";',
        "listener.name.tls.sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512",
        "listener.name.tls.plain.sasl.jaas.config": f'{plain} user_owner="right";',
        "listener.name.tls.scram-sha-512.sasl.jaas.config": (
            "org.apache.kafka.common.security.scram.ScramLoginModule required;"
        ),
        "listener.name.tls.ssl.client.auth": "required",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": ca_file,
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": keys,
        "listener.security.protocol.map": (
            "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,USERS:SASL_PLAINTEXT,TLS:SASL_SSL"
        ),
        "listeners": f"USERS://{address},TLS://{tls_address}",
    }
    with Broker(folder, overrides) as broker:
        yield broker, address, tls_address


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


async def test_the_daemon_and_its_clients_use_sasl_over_tls(guarded, tmp_path, monkeypatch):
    broker, _, address = guarded
    folder, scram = broker.log.parent, ScramCredentialInfo(ScramMechanism.SCRAM_SHA_512, 4096)
    access = {"security_protocol": "SASL_SSL", "sasl_username": "owner", "sasl_password": "right"}
    for key, value in (
        access | {"bootstrap": address, "ca_file": folder / "ca.pem", "cert_file": folder / "client.pem"}
    ).items():
        monkeypatch.setenv(f"STREAMFIT_KAFKA__{key.upper()}", str(value))
    cluster, file = Cluster(broker), tmp_path / "events.txt"
    file.write_bytes(DATA)
    user = UserScramCredentialUpsertion("owner", scram, b"right")
    await asyncio.wrap_future(cluster.admin.alter_user_scram_credentials([user])["owner"])
    expected, url = tracked(DATA)[-1], f"kafka://{address}/{cluster.models}"

    async with cluster.daemon({"bootstrap": address}):
        sent = await command("send", file, "--to", f"kafka://{address}/{cluster.events}")
        assert sent.returncode == 0, sent.stderr
        await cluster.reaches("lan", expected)
    monkeypatch.setenv("STREAMFIT_KAFKA__SASL_MECHANISM", "SCRAM-SHA-512")
    async with aclosing(subscribe(url)) as updates:
        assert document(await anext(updates)) == document(expected)

    for key, value in (("SASL_PASSWORD", "wrong"), ("CERT_FILE", "")):
        with monkeypatch.context() as changed:
            changed.setenv(f"STREAMFIT_KAFKA__{key}", value)
            with pytest.raises(ConnectionError, match="refuses this client"):
                await anext(subscribe(url))
