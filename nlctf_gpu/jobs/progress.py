"""A bar on a terminal, and plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

from ..files.text import printable
from ..support.wording import PERCENT_BAR

_LOG_SECONDS = 30.0
_LOG_LINE = PERCENT_BAR.replace("|{bar}|", "")


class Progress:
    """Counts slices, and shares of one."""

    def __init__(self, label: str, slices: int, *, shown: bool = True) -> None:
        self._label, self._total, self._shown = label, slices, shown
        self._slices = self._unworked = self._given_up = 0
        self._position = 0.0
        self._started = self._logged = time.monotonic()
        is_watched = shown and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._bar = tqdm(total=slices, desc=label, bar_format=PERCENT_BAR, miniters=0) if is_watched else None

    @property
    def is_log(self) -> bool:
        return self._bar is None

    def add_slices(self, count: int, *, worked: bool = True) -> None:
        """Slices that took no work, being saved or given up, do not count towards the rate."""
        self._slices += count
        if not worked and count:
            self._unworked += count
            if self._bar is not None:
                self._bar.initial = self._unworked
                self._bar.n = self._bar.last_print_n = self._slices
        self.reach(0)

    def give_up(self, count: int) -> None:
        self._given_up += count
        self.add_slices(count, worked=False)

    def reach(self, unfinished_slices: float) -> None:
        """Show this much beyond the slices that are counted. It never goes back."""
        self._position = min(max(self._position, self._slices + unfinished_slices), self._total)
        if self._bar is not None:
            self._bar.set_postfix_str(self._count(), refresh=False)
            self._bar.update(self._position - self._bar.n)
        elif time.monotonic() - self._logged >= _LOG_SECONDS:
            self._log()

    def _count(self) -> str:
        lost = f", {self._given_up} given up" * bool(self._given_up)
        return (
            f"{self._slices - self._given_up}/{self._total} slices{lost}" if self._total > 1 or lost else ""
        )

    def tick(self) -> None:
        """Show that time passes while workers are busy."""
        if self._bar is not None:
            self._bar.refresh()

    def _log(self) -> None:
        self._logged = time.monotonic()
        meter = tqdm.format_meter(
            self._position,
            self._total,
            self._logged - self._started,
            prefix=self._label,
            bar_format=_LOG_LINE,
            postfix=self._count(),
            initial=self._unworked,
        )
        self.say(meter)

    def say(self, message: str) -> None:
        if self._shown:
            with self.cleared():
                print(printable(message), file=sys.stderr, flush=True)

    @contextmanager
    def cleared(self) -> Iterator[None]:
        """For text that would otherwise land in the middle of the bar."""
        if self._bar is None:
            yield
        else:
            with self._bar.external_write_mode(sys.stderr):
                yield

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self._position > self._unworked:
            self._log()
