"""Run one Apache Kafka broker on 127.0.0.1, for tests and for trying things. Needs Java 17 and Maven.

It has no authentication and no replicas, and its data folder is deleted when it stops.
"""

import argparse
import base64
import hashlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

HOST = "127.0.0.1"
POM = Path(__file__).with_name("pom.xml")
_START_SECONDS = 180
# The first compiler alone starts sooner and leaves more of the processor to others.
_JAVA = ["java", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-Djava.net.preferIPv4Stack=true"]
_SETTINGS = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
    "offsets.topic.num.partitions": 2,
    "offsets.topic.replication.factor": 1,
    "transaction.state.log.num.partitions": 2,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "share.coordinator.state.topic.replication.factor": 1,
    "share.coordinator.state.topic.min.isr": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "log.cleaner.dedupe.buffer.size": 16 << 20,
    "log.cleaner.backoff.ms": 500,
    # A killed broker may come back only once its old session has run out.
    "broker.heartbeat.interval.ms": 500,
    "broker.session.timeout.ms": 4000,
}


class BrokerError(Exception):
    pass


def lacking() -> str | None:
    """Why no broker can be run here, if none can."""
    if not shutil.which("java"):
        return "Kafka needs Java 17 or newer, and `java` is not on the PATH"
    if not _jar_folder().exists() and not shutil.which("mvn"):
        return "Kafka is downloaded by Maven, and `mvn` is not on the PATH"
    return None


def _jar_folder() -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return cache / "streamfit" / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"


def jars() -> Path:
    """The folder of Kafka's jars, downloaded on first use."""
    folder = _jar_folder()
    if not folder.exists():
        print(f"downloading Kafka into {folder}", file=sys.stderr)
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            partial = Path(scratch) / "jars"
            goal = ["dependency:copy-dependencies", "-DincludeScope=runtime", f"-DoutputDirectory={partial}"]
            _run(["mvn", "--batch-mode", "--quiet", "--file", str(POM), *goal], "Maven")
            if not folder.exists():
                partial.rename(folder)
    return folder


def java(main_class: str, *arguments: str, heap_megabytes: int = 512) -> list[str]:
    """The command that runs one of Kafka's programs."""
    logging = ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-Dorg.slf4j.simpleLogger.showDateTime=true"]
    return [*_JAVA, f"-Xmx{heap_megabytes}m", *logging, "-cp", str(jars() / "*"), main_class, *arguments]


def _run(command: list[str], name: str) -> None:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise BrokerError(f"{name} failed:\n{(done.stdout + done.stderr)[-3000:]}")


def free_port(wanted: int = 0) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, wanted))
        except (OSError, OverflowError) as error:
            raise BrokerError(f"cannot listen on {HOST}:{wanted}: {error}") from None
        return probe.getsockname()[1]


def prepare(
    folder: Path, port: int, overrides: dict[str, object] | None = None, voters: dict[int, int] | None = None
) -> Path:
    """Format a data folder in `folder`, and return the broker's settings file.

    Any `listeners` among the overrides are added to the broker's own. For a cluster of several, `voters`
    gives each node's controller port by its id, and the overrides give this one's `node.id`.
    """
    voters = voters or {1: free_port()}
    quorum = ",".join(f"{node}@{HOST}:{number}" for node, number in voters.items())
    settings = _SETTINGS | (overrides or {})
    controller = f"{HOST}:{voters[settings['node.id']]}"
    listeners = [f"PLAINTEXT://{HOST}:{port}", f"CONTROLLER://{controller}", settings.get("listeners")]
    settings |= {
        "listeners": ",".join(str(listener) for listener in listeners if listener),
        "controller.quorum.voters": quorum,
        "log.dirs": (folder / "data").as_posix(),
    }
    file = folder / "server.properties"
    file.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
    # Every node of a cluster must be given the same id.
    cluster = base64.urlsafe_b64encode(uuid.uuid5(uuid.NAMESPACE_URL, quorum).bytes).decode().rstrip("=")
    _run(java("kafka.tools.StorageTool", "format", f"--cluster-id={cluster}", f"--config={file}"), "Kafka")
    return file


def _answers(port: int) -> bool:
    # The port opens before the broker serves it, so ask for its API versions (key 18, version 0).
    try:
        with socket.create_connection((HOST, port), timeout=2) as connection:
            connection.sendall(bytes.fromhex("0000000a 0012 0000 00000001 ffff"))
            return bool(connection.recv(4))
    except OSError:
        return False


def wait_until_serving(process: subprocess.Popen[bytes], port: int) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while not _answers(port):
        if process.poll() is not None or time.monotonic() > deadline:
            raise BrokerError("Kafka did not start; see its log")
        time.sleep(0.1)


def serve(port: int) -> int:
    if reason := lacking():
        raise BrokerError(reason)
    port = free_port(port)
    with (
        tempfile.TemporaryDirectory(prefix="streamfit-kafka-") as folder,
        subprocess.Popen(java("kafka.Kafka", str(prepare(Path(folder), port)))) as process,
    ):
        try:
            wait_until_serving(process, port)
            print(f"Kafka is ready at {HOST}:{port}; Ctrl-C stops it and deletes its data", flush=True)
            return process.wait()
        finally:
            process.kill()
            process.wait()


def main() -> int | str:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=9092, help="0 takes a free one (default: 9092)")
    for stop in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)
    try:
        return serve(parser.parse_args().port)
    except KeyboardInterrupt:
        return 0
    except BrokerError as error:
        return f"error: {error}"


if __name__ == "__main__":
    sys.exit(main())
