"""Under `ulimit -v` of 1 GB (Linux only): a subscriber that never reads, a 1 GB line, a million names."""

import json
import socket
import subprocess
import sys
import time
from collections.abc import Iterable
from itertools import repeat
from pathlib import Path
from urllib.request import urlopen

from streamfit import Model
from streamfit.analysis.simulation import simulate_stamps
from streamfit.formats.wire.writer import encode
from streamfit.service.addresses import Address

CAP_KB = 1_000_000
FREE = "127.0.0.1:0"


def send(address: Address, pieces: Iterable[bytes]) -> None:
    with socket.create_connection(address) as connection:
        for piece in pieces:
            connection.sendall(piece)
        connection.shutdown(socket.SHUT_WR)
        connection.recv(1)


def exercise(urls: dict[str, str], pid: int) -> None:
    tcp, http = (Address.parse(urls[name].split("//")[1]) for name in ("tcp", "http"))
    truth = Model.mmpp([[-10, 10], [1, -1]], [100, 10])
    lines = b"".join(encode("lan", part) for part in simulate_stamps(truth, 40_000, 0)).splitlines(True)
    trials: dict[str, Iterable[bytes]] = {
        "start": [],
        "a 1 GB line": repeat(b"9" * (1 << 20), 1024),
        "a million names": (b"".join(b"1 n%d-%d\n" % (i, j) for j in range(1000)) for i in range(1000)),
    }
    events = 0
    with socket.create_connection(http) as non_reader:
        non_reader.sendall(b"GET /v1/updates HTTP/1.1\r\nHost: localhost\r\n\r\n")
        for turn, (name, pieces) in enumerate(trials.items()):
            began = time.monotonic()
            send(tcp, pieces)
            send(tcp, lines[turn * 10_000 : (turn + 1) * 10_000])
            before, events = events, json.load(urlopen(f"{urls['http']}/v1/streams/lan"))["events"]
            if events <= before:
                sys.exit(f"the old stream stalled after {name}")
            urlopen(f"{urls['http']}/metrics").read()
            status = Path(f"/proc/{pid}/status").read_text().splitlines()
            peaks = [" ".join(line.split()) for line in status if line.startswith(("VmPeak", "VmHWM"))]
            print(f"{name}: {time.monotonic() - began:.1f} s, {events} events learned,", *peaks, flush=True)


def main() -> None:
    capped = ["sh", "-c", f'ulimit -v {CAP_KB} && exec "$@"', "sh", sys.executable, "-m", "streamfit"]
    command = [*capped, "serve", "--json", "--tcp", FREE, "--udp", "off", "--http", FREE]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as daemon:
        try:
            assert daemon.stdout is not None
            exercise(json.loads(daemon.stdout.readline()), daemon.pid)
        finally:
            daemon.kill()


if __name__ == "__main__":
    main()
