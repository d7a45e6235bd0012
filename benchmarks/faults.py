"""Seeded, overlapping faults on three brokers and three daemons, after which every stream must be exact.

docs/kafka-clusters.md says what is done and what is checked.
"""

import argparse
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import count
from pathlib import Path

from confluent_kafka.admin import AdminClient, NewTopic
from fork_server import ForkServer
from keyed_traffic import EVENTS, EVENTS_A_RECORD, MODELS, PARTITIONS, STATE, Traffic

from streamfit import TrackerSettings
from streamfit.formats.wire.parser import WireParser
from streamfit.tracking.core import TrackerCore

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "tests"))
from brokers import ThreeBrokers  # noqa: E402
from clusters import QUICKLY_CLEANED, document  # noqa: E402

RELEASE, DAEMONS = "4f45d65", 3
# Each fault's weight, and the range of seconds for which its victim is away. Freezes fall on both sides of
# the session timeouts. A broker's restart takes the most processor time, so it is the rarest.
FAULTS = {
    "kill_daemon": (35, 0, 1),
    "freeze_daemon": (28, 0.5, 4),
    "rebalance": (25, 0, 1),
    "freeze_broker": (7, 1, 5),
    "kill_broker": (5, 0, 1),
}
PAUSE_SECONDS = 0.5, 1.5
# After this many faults a commit is awaited, lest they all fall on a group that is doing nothing.
FAULTS_A_COMMIT = 4
# Only a hang reaches this.
TIMEOUT_SECONDS = 180
SETTINGS = 'checkpoint_interval = 0.3\n[kafka]\nsession_timeout = 2\nbootstrap = "{}"\n'
# The release's last snapshot of a stream is within this many records of the end. Its journal has the rest.
JOURNAL_RECORDS = 20
SNAPSHOTS = f"""
import sys, numpy, pathlib, streamfit
for file in map(pathlib.Path, sys.argv[1:]):
    times = numpy.loadtxt(file)
    for events in range(len(times), 0, -{EVENTS_A_RECORD})[:{JOURNAL_RECORDS}]:
        tracker = streamfit.Tracker()
        tracker.update(times[:events])
        file.with_suffix(f".{{events}}.snapshot").write_bytes(tracker.snapshot())
"""


def wait_for(what: str, check: Callable[[], object]) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not check():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)


class Campaign:
    def __init__(self, folder: Path, cluster: ThreeBrokers, traffic: Traffic, version: ForkServer) -> None:
        self.folder, self.cluster, self.traffic, self.version = folder, cluster, traffic, version
        self.daemons: dict[int, tuple[int, str]] = {}  # by place in the group: the process id and the URL
        self.upgraded_at: dict[str, int] = {}  # the events that each stream had when the release stopped
        self._numbers = count()
        (folder / "settings.toml").write_text(SETTINGS.format(cluster.bootstrap))

    def start(self, place: int) -> None:
        output = self.folder / f"daemon{next(self._numbers)}"
        listeners = "--tcp=off", "--udp=off", "--http=127.0.0.1:0"
        pid = self.version.start(
            output, "serve", "--json", f"--config={self.folder}/settings.toml", *listeners
        )
        wait_for("a daemon", lambda: "\n" in output.read_text() or self.version.status(pid) is not None)
        assert output.read_text(), f"a daemon did not start; see {output}.log"
        self.daemons[place] = pid, json.loads(output.read_text())["http"]

    def signal(self, place: int, number: int) -> int:
        pid, _ = self.daemons[place]
        assert self.version.status(pid) is None, "a daemon ended unasked"
        os.kill(pid, number)
        return pid

    def stop(self, place: int) -> None:
        status = self.version.wait(self.signal(place, signal.SIGTERM), TIMEOUT_SECONDS)
        assert status == 0, f"a daemon that was asked to stop gave the status {status}"

    def kill_daemon(self, place: int, seconds: float) -> None:
        self.signal(place, signal.SIGKILL)
        time.sleep(seconds)
        self.start(place)

    def freeze_daemon(self, place: int, seconds: float) -> None:
        self.signal(place, signal.SIGSTOP)
        time.sleep(seconds)
        self.signal(place, signal.SIGCONT)

    def rebalance(self, place: int, seconds: float) -> None:
        self.stop(place)
        time.sleep(seconds)
        self.start(place)

    def kill_broker(self, place: int, seconds: float) -> None:
        self.cluster.brokers[place].stop(kill=True)
        time.sleep(seconds)
        self.cluster.brokers[place].start()

    def freeze_broker(self, place: int, seconds: float) -> None:
        self.cluster.brokers[place].send_signal(signal.SIGSTOP)
        time.sleep(seconds)
        self.cluster.brokers[place].send_signal(signal.SIGCONT)

    def upgrade(self, new: ForkServer, threads: ThreadPoolExecutor) -> None:
        """Stop them all, copy their state, and start the new version with the same settings."""
        list(threads.map(self.stop, range(DAEMONS)))
        self.traffic.copy(STATE, f"{STATE}.copy")
        self.upgraded_at, self.version = self.traffic.committed_events(), new
        list(threads.map(self.start, range(DAEMONS)))

    def received(self) -> dict[str, int]:
        opener, totals = urllib.request.build_opener(urllib.request.ProxyHandler({})), Counter()
        for _, url in self.daemons.values():
            with opener.open(f"{url}/v1/streams", timeout=TIMEOUT_SECONDS) as answer:
                totals.update({row["stream"]: row["received"] for row in json.load(answer)["streams"]})
        return totals

    def check(self, release: ForkServer | None) -> None:
        lines, published = self.traffic.lines, self.traffic.updates
        files = {name: self.folder / f"{name}.txt" for name in lines}
        for name, file in files.items():
            file.write_bytes(b"".join(lines[name][: self.upgraded_at.get(name)]))
        if release:
            command = [sys.executable, "-c", SNAPSHOTS, *(files[name] for name in self.upgraded_at)]
            subprocess.run(command, env=release.environment, cwd=self.folder, check=True)
        for name, file in files.items():
            self._check_stream(name, file)
        sent = {name: len(each) for name, each in lines.items()}
        wait_for(f"each event to count once, {sent}", lambda: self.received() == sent)
        assert published.keys() == lines.keys(), sorted(published)

    def _unbroken_run(self, name: str, file: Path, start: int) -> list[dict]:
        """The updates of this version, had it gone on from the release's snapshot of this many events."""
        tracker = TrackerCore(TrackerSettings(), name)
        if start:
            snapshot = file.with_suffix(f".{start}.snapshot").read_bytes()
            tracker = TrackerCore.restore(snapshot, TrackerSettings())
            tracker.rename(name)
        rest = WireParser().feed(b"".join(self.traffic.lines[name][start:]))
        return [document(update) for _, stamps in rest.batches for update in tracker.feed(stamps)]

    def _check_stream(self, name: str, file: Path) -> None:
        upgraded_at, updates = self.upgraded_at.get(name, 0), self.traffic.updates[name]
        expected = self._unbroken_run(name, file, upgraded_at)
        first, last = expected[0], expected[-1]
        wait_for(f"{name}'s last update", lambda: updates and updates[-1]["events"] >= last["events"])
        versions = [(update["started"], update["events"]) for update in updates]
        assert versions == sorted(versions), f"{name}'s versions went backwards"
        own = [update for update in updates if not upgraded_at or update["events"] >= first["events"]]
        # This version replays the release's journal by its own methods, so it matters where that began.
        starts = range(upgraded_at, 0, -EVENTS_A_RECORD)[:JOURNAL_RECORDS] or [0]
        assert any(
            own[-1] == run[-1] and all(update in run for update in own)
            for run in (self._unbroken_run(name, file, start) for start in starts)
        ), f"{name} differs at {[update['events'] for update in own if update not in expected]}"
        if name not in self.upgraded_at:
            output = file.with_suffix(".replay")
            pid = self.version.start(output, "replay", file, "--json", "--every", last["events"])
            assert self.version.wait(pid, TIMEOUT_SECONDS) == 0, f"replay failed; see {output}.log"
            replayed = [json.loads(line) | {"stream": name} for line in output.read_text().splitlines()]
            assert updates[-1] in replayed, f"{name} differs from replay"


def release_tree(release: str) -> Path | None:
    """The release's source. A revision is unpacked once, so that its kernels are compiled once."""
    if release == "none" or Path(release).is_dir():
        return None if release == "none" else Path(release).resolve()
    git = ["git", "-C", ROOT]
    found = subprocess.run([*git, "rev-parse", "--verify", f"{release}^{{commit}}"], capture_output=True)
    if found.returncode:
        if release != RELEASE:
            sys.exit(f"error: {release} is neither a folder nor a revision")
        return None
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "streamfit"
    if not (tree := cache / f"release-{found.stdout.decode().strip()}").exists():
        cache.mkdir(parents=True, exist_ok=True)
        partial = Path(tempfile.mkdtemp(dir=cache))
        archive = subprocess.check_output([*git, "archive", release, "streamfit"])
        subprocess.run(["tar", "-x", "-C", partial], input=archive, check=True)
        partial.rename(tree)
    return tree


def create_topics(admin: AdminClient) -> None:
    copy = {"cleanup.policy": "compact"}
    configs = {EVENTS: {}, MODELS: QUICKLY_CLEANED, STATE: QUICKLY_CLEANED, f"{STATE}.copy": copy}
    topics = [NewTopic(name, PARTITIONS, 3, config=config) for name, config in configs.items()]
    for creation in admin.create_topics(topics).values():
        creation.result()


def run(folder: Path, faults: int, seed: int, tree: Path | None) -> None:
    began, chance = time.monotonic(), random.Random(seed)
    kinds = chance.choices(list(FAULTS), [weight for weight, *_ in FAULTS.values()], k=faults)
    if faults > len(FAULTS):  # even a short campaign has every kind
        kinds[-len(FAULTS) :] = reversed(FAULTS)

    def report(text: str) -> None:
        print(f"{time.monotonic() - began:4.0f} s  {text}", flush=True)

    def settle() -> None:
        while under_way:
            under_way.popitem()[1].result()

    with ExitStack() as stack:
        current = stack.enter_context(closing(ForkServer(ROOT)))
        release = tree and stack.enter_context(closing(ForkServer(tree)))
        cluster = stack.enter_context(ThreeBrokers(folder))
        admin = AdminClient({"bootstrap.servers": cluster.bootstrap, "log_level": 0})
        wait_for("three brokers", lambda: len(admin.list_topics(timeout=TIMEOUT_SECONDS).brokers) == 3)
        create_topics(admin)
        traffic = stack.enter_context(closing(Traffic(cluster.bootstrap, seed)))
        threads = stack.enter_context(ThreadPoolExecutor(DAEMONS + 1))
        campaign = Campaign(folder, cluster, traffic, release or current)
        early = traffic.add_streams("early")
        list(threads.map(campaign.start, range(DAEMONS)))
        wait_for("the first models", lambda: all(name in traffic.updates for name in early))
        report(f"flowing, on {tree or 'this version alone, with no upgrade'}")
        # Each daemon has one fault at a time, and so have the brokers together: two down is an outage.
        under_way: dict[object, Future] = {}
        for number, kind in enumerate(kinds):
            if number == faults // 10:
                settle()
                if release:
                    campaign.upgrade(current, threads)
                    report(f"upgraded, at these events: {campaign.upgraded_at}")
                traffic.add_streams("late")
            if number % FAULTS_A_COMMIT == 0:
                wait_for("a commit", lambda seen=traffic.update_count: traffic.update_count > seen)
            place, seconds = chance.randrange(DAEMONS), chance.uniform(*FAULTS[kind][1:])
            if (victim := "brokers" if kind.endswith("broker") else place) in under_way:
                under_way[victim].result()
            under_way[victim] = threads.submit(getattr(campaign, kind), place, seconds)
            report(
                f"{number + 1}/{faults} {kind} {place} for {seconds:.1f} s; {traffic.update_count} updates"
            )
            time.sleep(chance.uniform(*PAUSE_SECONDS))
        settle()
        wait_for("a model's worth of events", lambda: min(map(len, traffic.lines.values())) >= 2500)
        traffic.finish_sending()
        report("checking")
        campaign.check(release)
        wait_for("the cleaner", lambda: len(traffic.read(MODELS)) < traffic.update_count)
        events = sum(map(len, traffic.lines.values()))
        report(
            f"every stream is exact: {events} events, {traffic.update_count} updates, {dict(Counter(kinds))}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("faults", type=int, nargs="?", default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--release", default=RELEASE, help=f"a folder, a revision or none (default: {RELEASE})"
    )
    arguments = parser.parse_args()
    if arguments.faults < 1:
        parser.error("a campaign needs at least one fault")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    tree, folder = release_tree(arguments.release), Path(tempfile.mkdtemp(prefix="streamfit-faults-"))
    print(f"logs are in {folder}, which is kept if the campaign fails", flush=True)
    run(folder, arguments.faults, arguments.seed, tree)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
