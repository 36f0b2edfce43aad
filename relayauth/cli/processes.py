"""The processes of `relayauth serve`. They end on time, and all of them only if none can serve."""

import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NoReturn

from relayauth.config.limits import MOST_DESCRIPTORS

SHUTDOWN_SECONDS = 10
_CLOSING_SECONDS = 5
_RETRY_SECONDS = 5
_MOST_FAILURES = 3


def allow_more_descriptors() -> None:
    """Raise this process's limit on open files and sockets.

    Many systems give a process 1,024 until it asks for more.
    """
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = MOST_DESCRIPTORS if hard == resource.RLIM_INFINITY else min(hard, MOST_DESCRIPTORS)
        if 0 <= soft < wanted:
            with suppress(OSError, ValueError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def end_on_time_after_a_signal() -> None:
    """Have the process exit a fixed time after SIGINT or SIGTERM, if it has not ended by then.

    A stuck thread would otherwise keep the process, since Python waits for it at exit.
    """
    _after_a_signal(SHUTDOWN_SECONDS + _CLOSING_SECONDS, partial(os._exit, 0))


def end_workers_on_time_after_a_signal() -> None:
    """Have the workers killed a fixed time after SIGINT or SIGTERM.

    This is for a worker that cannot end itself, as one that has been stopped cannot.
    """

    def kill_them() -> None:
        for worker in multiprocessing.active_children():
            worker.kill()

    _after_a_signal(SHUTDOWN_SECONDS + _CLOSING_SECONDS, kill_them)


def _after_a_signal(seconds: float, action: Callable[[], object]) -> None:
    """Run `action` so many seconds after SIGINT or SIGTERM arrives.

    A handler would not run while the main thread waits inside C code, so a thread listens.
    """
    reading, writing = socket.socketpair()
    writing.setblocking(False)
    signal.set_wakeup_fd(writing.fileno(), warn_on_full_buffer=False)
    if sys.platform != "win32":  # a signal to a tool's forked child is not one to the server
        os.register_at_fork(after_in_child=partial(signal.set_wakeup_fd, -1))

    def wait() -> None:
        with reading, writing:
            while {signal.SIGINT, signal.SIGTERM}.isdisjoint(reading.recv(64)):
                pass
            time.sleep(seconds)
            action()

    threading.Thread(target=wait, name="relayauth-shutdown", daemon=True).start()


def end_with_the_parent() -> None:
    """Wait until the parent process has ended, and then send this worker SIGTERM.

    A parent that is killed outright cannot stop its workers, which would keep the port.
    """
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)


class Roll:
    """A file that shows whether any worker is serving, and how often workers failed to start.

    Each worker that serves holds a shared lock on it, until that worker ends in any way. It has one
    byte for each failure to start while no worker was serving.
    """

    def __init__(self, path: Path) -> None:
        self._path = path

    @property
    def has_given_up(self) -> bool:
        return self._path.exists() and self._path.stat().st_size >= _MOST_FAILURES

    def join(self) -> None:
        descriptor = self._open()
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_SH)
        os.ftruncate(descriptor, 0)

    def fail_to_start(self, why: object) -> NoReturn:
        """Report that this worker cannot start, and exit so that uvicorn starts another.

        Left to itself, uvicorn would stop all workers, even while another serves. Here the parent
        is stopped only after several failures while no worker was serving.
        """
        print(f"A worker cannot start:\n{why}", file=sys.stderr, flush=True)
        descriptor = self._open()
        if not _is_locked(descriptor):
            os.write(descriptor, b".")
        os.close(descriptor)
        if self.has_given_up and (parent := multiprocessing.parent_process()) and parent.pid:
            os.kill(parent.pid, signal.SIGTERM)
        else:
            time.sleep(_RETRY_SECONDS)
        os._exit(1)

    def _open(self) -> int:
        self._path.parent.mkdir(mode=0o700, exist_ok=True)  # old temporary files may be cleared
        return os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)


def _is_locked(descriptor: int) -> bool:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False
