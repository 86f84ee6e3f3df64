"""Ctrl-C, SIGTERM and a closed terminal: a command unwinds, so that it leaves no partial file."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..files.atomic import discard_unfinished

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_GRACE_SECONDS = 5.0


@contextmanager
def stoppable(advice: str = "run the same command with --resume to continue") -> Iterator[None]:
    """Unwind the block on any of the signals, give the advice, and exit with 128 plus its number."""
    deadlines: dict[int, threading.Timer] = {}

    def give_up(number: int) -> None:
        discard_unfinished()
        os._exit(128 + number)

    def stop(number: int, _frame: object) -> None:
        if not deadlines:
            # Python drops an exception that is raised in a finaliser. Saved work needs no unwinding.
            deadlines[number] = threading.Timer(_GRACE_SECONDS, give_up, [number])
            deadlines[number].start()
            raise KeyboardInterrupt

    def dropped(event: Any) -> None:
        if not deadlines:
            report_dropped(event)

    is_main = threading.current_thread() is threading.main_thread()
    # Under nohup, a closed terminal is to be ignored.
    wanted = [
        n for n in _SIGNALS if is_main and (n.name != "SIGHUP" or signal.getsignal(n) != signal.SIG_IGN)
    ]
    before = {number: signal.signal(number, stop) for number in wanted}
    report_dropped, sys.unraisablehook = sys.unraisablehook, dropped
    try:
        yield
    except BaseException:
        if not deadlines:  # otherwise it is the interrupt, whatever a library has made of it
            raise
        discard_unfinished()
        print(f"stopped: {advice}", file=sys.stderr)
        raise SystemExit(128 + next(iter(deadlines))) from None
    finally:
        sys.unraisablehook = report_dropped
        for deadline in deadlines.values():
            deadline.cancel()
        for number, handler in before.items():
            signal.signal(number, handler)
