"""Each event affects its model exactly once, whatever happens to the daemons and the broker."""

import asyncio
import json
import os
import random
import signal
from collections import Counter
from contextlib import ExitStack

from clusters import document, eventually, readiness
from daemons import serving, tracked, wire
from examples import BURSTY

FAULTS = int(os.environ.get("STREAMFIT_TEST_FAULTS", 4))
STREAMS, PARTITIONS = [f"s{number}" for number in range(8)], 4
# Each stream sends this many records of this many events around each fault.
RECORDS, EVENTS = 20, 100


class Group:
    def __init__(self, cluster, folder, stack):
        self.cluster, self.daemons, self.random = cluster, [], random.Random(6)
        self._folder, self._stack, self._started = folder, stack, 0
        table = "".join(f"{key} = {json.dumps(value)}\n" for key, value in cluster.settings.items())
        self._config = folder / "streamfit.toml"
        self._config.write_text(f"checkpoint_interval = 0.1\n[kafka]\npartitions = {PARTITIONS}\n{table}")

    async def start(self):
        self._started += 1
        folder = self._folder / f"daemon{self._started}"
        folder.mkdir()
        daemon = serving(folder, "--config", self._config)
        self.daemons.append(await asyncio.to_thread(self._stack.enter_context, daemon))

    async def settled(self, daemons=None):
        """Wait until these daemons share all the streams between them."""

        async def check():
            held = [await daemon.streams() for daemon in daemons or self.daemons]
            return all(held) and sorted(name for names in held for name in names) == STREAMS

        await eventually(check)

    async def kill(self):
        self.daemons.pop(self.random.randrange(len(self.daemons))).process.kill()
        if len(self.daemons) < 2:
            await self.start()

    async def freeze(self):
        frozen = self.random.choice(self.daemons)
        frozen.process.send_signal(signal.SIGSTOP)
        await self.settled([daemon for daemon in self.daemons if daemon is not frozen])
        frozen.process.send_signal(signal.SIGCONT)

    async def join(self):
        if len(self.daemons) == 3:
            leaving = self.daemons.pop(0).process
            leaving.terminate()
            assert await asyncio.to_thread(leaving.wait) == 0
        await self.start()

    async def restart_broker(self):
        await asyncio.to_thread(self.cluster.broker.restart, kill=self.random.random() < 0.5)


async def test_every_stream_ends_with_the_plain_trackers_model(cluster, tmp_path):
    data = {name: wire(BURSTY, (FAULTS + 1) * RECORDS * EVENTS, name, n) for n, name in enumerate(STREAMS)}
    lines = {name: data[name].splitlines(keepends=True) for name in STREAMS}
    turns = [
        [
            {
                "key": name.encode(),
                "value": b"".join(lines[name][start : start + EVENTS]),
                "partition": number % PARTITIONS,
            }
            for number, name in enumerate(STREAMS)
        ]
        for start in range(0, len(lines["s0"]), EVENTS)
    ]

    async def feed(count, pause=0.0):
        for _ in range(count):
            await cluster.produce(*turns.pop(0))
            await asyncio.sleep(pause)

    with ExitStack() as stack:
        group = Group(cluster, tmp_path, stack)
        await asyncio.gather(group.start(), group.start())
        await readiness(group.daemons[0], 200)
        await feed(RECORDS // 2)
        kinds = [group.kill, group.freeze, group.join, group.restart_broker]
        faults = (kinds + group.random.choices(kinds, [3, 2, 1, 1], k=FAULTS))[:FAULTS]
        for fault in faults:
            await group.settled()
            before = group.random.randrange(1, RECORDS // 2)
            await feed(before, 0.03)
            if fault == group.restart_broker:
                await fault()
                await feed(RECORDS - before, 0.1)
            else:
                await asyncio.gather(fault(), feed(RECORDS - before, 0.25))
            print("survived", fault.__name__, flush=True)
        await feed(len(turns))

        expected = {name: tracked(data[name]) for name in STREAMS}
        for name in STREAMS:
            await cluster.reaches(name, expected[name][-1])
        await group.settled()
        assert [daemon.process.poll() for daemon in group.daemons] == [None] * len(group.daemons)

        async def received():
            rows = [row for daemon in group.daemons for row in (await daemon.streams()).values()]
            total = sum(row["received"] for row in rows)
            return total if total >= sum(map(len, lines.values())) else None

        assert await eventually(received) == sum(map(len, lines.values()))

    history = await cluster.history()
    assert sorted(history) == STREAMS
    for name, updates in history.items():
        versions = [(update["started"], update["events"]) for update in updates]
        assert versions == sorted(set(versions))
        plain = {update.events: update for update in expected[name]}
        assert updates == [document(plain[update["events"]]) for update in updates]
    print(dict(Counter(fault.__name__ for fault in faults)), sum(map(len, history.values())), "updates")
