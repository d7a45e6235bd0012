"""Starts `streamfit` commands of any version by forking, so that each need not load the kernels again."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path


class ForkServer:
    """A process that has loaded the streamfit in `tree`. When it is closed, all that it started ends."""

    def __init__(self, tree: Path) -> None:
        self.environment = os.environ | {"PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        self._process = subprocess.Popen(
            [sys.executable, __file__], env=self.environment, start_new_session=True, **pipes
        )
        self._lock = threading.Lock()

    def start(self, output: Path, *arguments: object) -> int:
        """The process id of a command, which writes to `output`, and logs beside it."""
        output.touch()
        return self._ask("start", str(output), *map(str, arguments))

    def status(self, pid: int) -> int | None:
        """The exit status, or the signal that ended it, or None while it runs."""
        return self._ask("status", pid)

    def wait(self, pid: int, seconds: float) -> int | None:
        deadline = time.monotonic() + seconds
        while (status := self.status(pid)) is None and time.monotonic() < deadline:
            time.sleep(0.05)
        return status

    def close(self) -> None:
        self._process.communicate()

    def _ask(self, *request: object):
        with self._lock:
            print(json.dumps(request), file=self._process.stdin)
            return json.loads(self._process.stdout.readline())


def _start(output: str, *arguments: str) -> int:
    from streamfit.cli.app import main

    if pid := os.fork():
        return pid
    status = 1
    try:
        for number, path in ((1, output), (2, f"{output}.log")):
            os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
        sys.argv = ["streamfit", *arguments]
        main()
        status = 0
    except SystemExit as stop:
        status = int(bool(stop.code))
    finally:
        sys.stdout.flush()
        os._exit(status)


def _status(pid: int) -> int | None:
    # The child is never reaped, so that its id cannot pass to a process that a late signal would hit.
    ended = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    return ended and ended.si_status


def _serve() -> None:
    import aiokafka.admin  # noqa: F401 (loaded once, for every fork)

    import streamfit.cli.app
    import streamfit.service.daemon

    # Its module differs between versions.
    loaded = [vars(module) for name, module in sys.modules.items() if name.startswith("streamfit.service.")]
    next(names["warm_up"] for names in loaded if "warm_up" in names)([streamfit.TrackerSettings()])
    try:
        for line in sys.stdin:
            verb, *arguments = json.loads(line)
            print(json.dumps({"start": _start, "status": _status}[verb](*arguments)), flush=True)
    finally:
        os.killpg(os.getpid(), signal.SIGKILL)  # the group that this process leads


if __name__ == "__main__":
    _serve()
