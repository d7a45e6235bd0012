"""The command line: how soon it answers, and how its time grows with the events."""

import os
import socket
import subprocess
import tempfile
import time
import urllib.request
from pathlib import Path

from accuracy import row, table
from daemons import PROGRAM, serving, wire
from examples import BURSTY


def seconds(*arguments, repeats=2):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        subprocess.run([*PROGRAM, *map(str, arguments)], check=True, capture_output=True)
        times.append(time.perf_counter() - began)
    return min(times)


def first_model(folder, **variables):
    """From starting the daemon to reading a stream's first model."""
    data, began = wire(BURSTY, 300), time.perf_counter()
    with serving(folder, env=os.environ | variables) as daemon:
        with socket.create_connection(daemon.addresses["tcp"]) as sender:
            sender.sendall(data)
            sender.shutdown(socket.SHUT_WR)
            sender.recv(1)
        urllib.request.urlopen(daemon.url + "/v1/streams/lan").close()
        return time.perf_counter() - began


def main(folder):
    table("start", "seconds")
    row("`--help`", f"{seconds('--help', repeats=5):.2f}")
    cache = {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    row("first model, compiling", f"{first_model(folder, **cache):.1f}")
    row("first model, kernels cached", f"{first_model(folder, **cache):.1f}")
    table("command", "200,000 events", "2,000,000 events", "ratio")
    for events in (200_000, 2_000_000):
        (folder / str(events)).write_bytes(wire(BURSTY, events))
    for command in ("fit", "replay"):
        short, long = (seconds(command, folder / str(events)) for events in (200_000, 2_000_000))
        row(f"`{command}`", f"{short:.1f} s", f"{long:.1f} s", f"{long / short:.1f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
