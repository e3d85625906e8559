"""Stopping on SIGTERM and Ctrl-C, and reloading on SIGHUP.

A container's first process, PID 1, gets no default action: a signal that it does not handle is
lost. This module is imported before all others, so it must stay quick to import.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def ending_on_sigterm(*, is_service: bool) -> Iterator[None]:
    """SIGTERM ends the process at once, until `stop_on_signals` takes over.

    A service that is still starting has nothing to save, so that is a clean stop.
    """
    if threading.current_thread() is not threading.main_thread():
        yield  # only the main thread may set handlers
        return
    handler = (lambda *_: os._exit(0)) if is_service else _default_action()
    before = signal.signal(signal.SIGTERM, handler)
    if is_service:
        on_hang_up(lambda: None)  # the config is yet to be read
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGTERM) is handler and before is not None:
            signal.signal(signal.SIGTERM, before)


def _default_action() -> Callable[[int, object], None] | signal.Handlers:
    if os.getpid() == 1:
        return lambda number, _frame: os._exit(128 + number)
    return signal.SIG_DFL


def stop_on_signals() -> threading.Event:
    """An event that the first signal sets. A second signal ends the process at once.

    An exception raised from a handler could interrupt a batch halfway.
    """
    stop = threading.Event()

    def handle(number: int, _frame: object) -> None:
        signal.signal(number, _default_action())
        # From another thread, since the interrupted one may be holding the event's lock.
        threading.Thread(target=stop.set).start()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handle)
    return stop


def on_hang_up(action: Callable[[], None]) -> None:
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda *_: action())
