"""A broker that asks for TLS, a client certificate and a password."""

from contextlib import aclosing

import pytest
import trustme
from brokers import Broker, launcher
from clusters import Cluster, document
from confluent_kafka.admin import (
    AdminClient,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)
from cryptography.hazmat.primitives import serialization
from daemons import command, tracked, wire
from examples import BURSTY

from streamfit import subscribe


@pytest.fixture
def secured(require, tmp_path):
    """The broker, the address of its SASL_SSL listener, and the CA file that vouches for it."""
    reason = launcher.lacking()
    require(reason is None, reason)
    authority, ca_file, keys = trustme.CA(), tmp_path / "ca.pem", tmp_path / "broker.pem"
    authority.cert_pem.write_to_path(ca_file)
    certificate = authority.issue_cert("127.0.0.1")
    # Java reads only PKCS #8 keys.
    key = serialization.load_pem_private_key(certificate.private_key_pem.bytes(), None).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    keys.write_bytes(key + certificate.cert_chain_pems[0].bytes())
    authority.issue_cert("client").private_key_and_cert_chain_pem.write_to_path(tmp_path / "client.pem")
    address = f"127.0.0.1:{launcher.free_port()}"
    overrides = {
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512",
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": (
            "org.apache.kafka.common.security.scram.ScramLoginModule required;"
        ),
        "listener.name.sasl_ssl.ssl.client.auth": "required",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": ca_file,
        "listener.name.sasl_ssl.plain.sasl.jaas.config": (
            'org.apache.kafka.common.security.plain.PlainLoginModule required user_tester="right";'
        ),
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": keys,
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL",
        "listeners": f"SASL_SSL://{address}",
    }
    with Broker(tmp_path, overrides) as broker:
        admin = AdminClient({"bootstrap.servers": broker.bootstrap})
        scram = UserScramCredentialUpsertion(
            "tester", ScramCredentialInfo(ScramMechanism.SCRAM_SHA_512, 4096), b"right"
        )
        admin.alter_user_scram_credentials([scram])["tester"].result()
        yield broker, address, ca_file


async def test_the_daemon_and_its_clients_use_sasl_over_tls(secured, tmp_path, monkeypatch):
    broker, address, ca_file = secured
    access = {"security_protocol": "SASL_SSL", "sasl_username": "tester", "sasl_password": "right"}
    for key, value in (
        access | {"bootstrap": address, "ca_file": ca_file, "cert_file": tmp_path / "client.pem"}
    ).items():
        monkeypatch.setenv(f"STREAMFIT_KAFKA__{key.upper()}", str(value))
    cluster, data, file = Cluster(broker), wire(BURSTY, 3000), tmp_path / "events.txt"
    file.write_bytes(data)
    expected, url = tracked(data)[-1], f"kafka://{address}/{cluster.models}"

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
