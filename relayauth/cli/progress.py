"""Showing how far the reading of audit logs has come."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from rich.progress import Progress


class ReadingProgress:
    """A progress bar for the reading of audit logs, on standard error if that is a terminal.

    A short log is read before the bar appears.
    """

    def __init__(self, logs: Sequence[Path], title: str) -> None:
        self._title = title
        self._is_wanted = sys.stderr.isatty()
        self._bar: Progress | None = None
        self._starts: dict[Path, int] = {}
        self._total = 0
        for log in logs:
            self._starts[log] = self._total
            with suppress(OSError):  # whoever reads the file reports that
                self._total += os.path.getsize(log)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    def __call__(self, log: Path, bytes_read: int) -> None:
        if not self._is_wanted:
            return
        done = self._starts[log] + bytes_read
        if self._bar is None:
            from rich.console import Console
            from rich.progress import Progress

            self._bar = Progress(
                console=Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._bar.add_task(self._title, total=self._total or None, completed=done)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done)

    def clear(self) -> None:
        """Takes the bar away, so that text can be printed. It comes back as the reading goes on."""
        if self._bar:
            self._bar.stop()
            self._bar = None
