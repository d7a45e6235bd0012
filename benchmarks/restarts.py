"""Seeded kills, stops and reloads of a daemon with --state-dir, after which every stream must be whole.

python benchmarks/restarts.py [CYCLES] [SEED]. Whole means equal to a tracker that was fed the events that the
stream has, with a break after each kill. Only a kill may lose events, and only those of its last moments.
Each daemon is forked from this process, so that it need not load the kernels again.
"""

import json
import os
import random
import signal
import socket
import sys
import tempfile
import time
import urllib.request
from collections import Counter
from pathlib import Path

import streamfit.service.daemon  # noqa: F401 (loaded once, for every fork)
from streamfit import Model, TrackerSettings, simulate
from streamfit.cli.app import main as command_line
from streamfit.events.stamps import Stamps
from streamfit.formats.wire.writer import encode
from streamfit.service.addresses import Address
from streamfit.service.pool.warmup import warm_up
from streamfit.tracking.core import TrackerCore

# The most events that each stream is sent at once: from nearly always a journal, to mostly snapshots.
BATCHES = {"slow": 5, "steady": 60, "busy": 600}
ROUNDS, INTERVAL = 4, 0.02


class Daemon:
    def __init__(self, folder: Path) -> None:
        (config := folder / "settings.toml").write_text(f"checkpoint_interval = {INTERVAL}")
        reader, writer = os.pipe()
        self.pid = os.fork()
        if not self.pid:
            status = 1
            try:
                sys.stdout, sys.stderr = os.fdopen(writer, "w", 1), (folder / "log").open("a", 1)
                sys.argv = ["streamfit", "serve", "--json", f"--config={config}", f"--state-dir={folder}"]
                sys.argv += ["--tcp=127.0.0.1:0", "--http=127.0.0.1:0", "--udp=off"]
                command_line()
                status = 0
            except SystemExit as stop:
                status = int(bool(stop.code))
            finally:
                os._exit(status)
        os.close(writer)
        self._output = os.fdopen(reader)
        line = self._output.readline()
        assert line, (folder / "log").read_text()
        self._urls = json.loads(line)

    def send(self, data: bytes) -> None:
        """Returns once it has all been tracked."""
        with socket.create_connection(Address.parse(self._urls["tcp"].split("//")[1]), 300) as connection:
            connection.sendall(data)
            connection.shutdown(socket.SHUT_WR)
            connection.recv(1)

    def get(self, path: str):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            self._urls["http"] + path
        ) as answer:
            return json.load(answer)

    def takes_reloads(self) -> bool:
        caught = Path(f"/proc/{self.pid}/status").read_text().split("SigCgt:")[1].split()[0]
        return bool(int(caught, 16) >> (signal.SIGHUP - 1) & 1)

    def end(self, number: int) -> int:
        os.kill(pid := self.pid, number)
        self.pid = 0
        status = os.waitpid(pid, 0)[1]
        self._output.close()
        return status


def main(cycles: int = 200, seed: int = 0) -> None:
    chance, done = random.Random(seed), Counter()
    model = Model.mmpp([[-10, 10], [1, -1]], [100, 10])
    events = {
        name: Stamps.from_arrays(simulate(model, most * ROUNDS * cycles + 1, seed=seed + most).times)
        for name, most in BATCHES.items()
    }
    expected = {name: TrackerCore(TrackerSettings(), name) for name in BATCHES}
    sent = dict.fromkeys(BATCHES, 0)
    warm_up([TrackerSettings()])
    with tempfile.TemporaryDirectory() as folder:
        daemon = Daemon(Path(folder))
        try:
            for cycle in range(cycles):
                starts = sent.copy()
                for _ in range(ROUNDS):
                    for name, most in BATCHES.items():
                        first, sent[name] = sent[name], sent[name] + chance.randint(1, most)
                        daemon.send(encode(name, events[name][first : sent[name]]))
                    time.sleep(chance.uniform(0, 1.5 * INTERVAL))
                action = chance.choice(["kill", "kill", "stop"] + ["reload"] * daemon.takes_reloads())
                if action == "reload":
                    os.kill(daemon.pid, signal.SIGHUP)
                    time.sleep(INTERVAL)
                else:
                    status = daemon.end(signal.SIGKILL if action == "kill" else signal.SIGTERM)
                    assert action == "kill" or status == 0, (cycle, status)
                    daemon = Daemon(Path(folder))
                rows = {row["stream"]: row for row in daemon.get("/v1/streams")["streams"]}
                for name, tracker in expected.items():
                    place, offered = (cycle, action, name), sent[name] - starts[name]
                    kept = rows.get(name, {"received": 0})["received"] - tracker.received
                    assert kept == offered or (action == "kill" and 0 <= kept < offered), (place, kept)
                    done["events lost"] += offered - kept
                    tracker.feed(events[name][starts[name] : starts[name] + kept])
                    if action == "kill":
                        tracker.interrupt()
                    assert not tracker.received or rows[name]["interventions"] == tracker.interventions, place
                    if tracker.latest:
                        assert daemon.get(f"/v1/streams/{name}") == tracker.latest.to_document(), place
                if action == "reload":
                    time.sleep(15 * INTERVAL)  # for a checkpoint, lest the next kill lose what was compared
                done[action] += 1
        finally:
            if daemon.pid:
                daemon.end(signal.SIGKILL)
    print(f"every stream is whole: {dict(done)}; events sent: {sum(sent.values())}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
