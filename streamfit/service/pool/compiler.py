"""Compiling in a child process, which fills the cache from which the daemon then loads the kernel.

numba's compiler holds a global lock and mostly the GIL, so in the daemon it would delay every stream.
"""

import importlib
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection

from streamfit.service import logs
from streamfit.support.compiling import compilers

# Kernels are needed in bursts. The child stays this long for the next, and then gives its memory back.
_IDLE_SECONDS = 20.0


class Compiler:
    """Has one child at a time compile each kernel that is asked for."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._child: tuple[subprocess.Popen[bytes], Connection] | None = None
        self._closed = False

    def compile(self, module: str, name: str, signature: object) -> None:
        """Return once the kernel is in the cache, or cannot be put there."""
        with self._lock:
            began = time.monotonic()
            for _ in range(0 if self._closed else 2):  # the first try may find that the child has left
                try:
                    _, connection = self._child = self._child or _start_child()
                    connection.send((module, name, signature))
                    connection.recv_bytes()
                except (OSError, EOFError):
                    self._end_child()
                    if self._closed:
                        return
                else:
                    logs.info("kernel compiled", kernel=name, seconds=round(time.monotonic() - began, 1))
                    return
            logs.warning("no child process could compile a kernel; other streams may wait", kernel=name)

    def close(self) -> None:
        self._closed = True
        self._end_child()

    def _end_child(self) -> None:
        child, self._child = self._child, None
        if child:
            child[0].kill()
            child[0].wait()


@contextmanager
def compiling_ahead(phases: object, is_live: bool) -> Iterator[None]:
    """Once a kernel proves missing, run `first_kernels` for a model with these phases, or else with two."""
    order = phases if str(phases).isdigit() else 2
    children: list[subprocess.Popen[bytes]] = []

    def start(*_: object) -> None:
        if not children and (os.cpu_count() or 1) > 1:
            with suppress(OSError):
                children.append(_run_module(f"{__package__}.first_kernels", order, "live" if is_live else ""))

    compilers.append(start)
    try:
        yield
    finally:
        compilers.remove(start)
        for child in children:
            child.kill()
            child.wait()


def _run_module(module: str, *arguments: object, pass_fds: Sequence[int] = ()) -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        pass_fds=pass_fds,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,  # Ctrl-C starts a clean stop, which may still need kernels
    )


def _start_child() -> tuple["subprocess.Popen[bytes]", Connection]:
    ours, theirs = Pipe()
    with theirs:
        process = _run_module(__name__, theirs.fileno(), pass_fds=[theirs.fileno()])
    return process, ours


def _serve(connection: Connection) -> None:
    with suppress(EOFError, OSError):
        while connection.poll(_IDLE_SECONDS):
            module, name, signature = connection.recv()
            getattr(importlib.import_module(module), name).compile(signature)
            connection.send_bytes(b"")


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
