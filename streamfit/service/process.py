"""Fitting the daemon's process to the system's limits."""

import ctypes
import resource
from contextlib import suppress

_M_ARENA_MAX = -8  # from glibc's malloc.h
# For what is not a client's socket: Kafka connections, the store and the kernels' cache.
_SPARE_FILES = 256


def prepare_process(max_connections: int) -> None:
    # glibc reserves 64 MB or more for each thread's arena, which counts against `ulimit -v`.
    with suppress(AttributeError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
    # TCP and HTTP each allow max_connections, and the limit on open files must not come first.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 2 * max_connections + _SPARE_FILES
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard))
