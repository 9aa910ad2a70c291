"""The signals that ask a run to save and stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from signal import Signals
from types import FrameType
from typing import Any

# A scheduler's warning: Lightning's batch scripts ask for USR1, submitit's for USR2. Windows has neither.
WARNING_SIGNALS = tuple(getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name))
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, *WARNING_SIGNALS)


class StopRequest:
    """Keeps the first stop signal, for its owner to act on when that is safe.

    Args:
        at_second_ctrl_c: Called inside the handler, for a user who will not wait.
    """

    def __init__(self, at_second_ctrl_c: Callable[[], None] = lambda: None) -> None:
        self.signal: Signals | None = None
        self._at_second_ctrl_c = at_second_ctrl_c

    def note(self, number: int, frame: FrameType | None = None) -> None:
        if number == self.signal == signal.SIGINT:
            self._at_second_ctrl_c()
        self.signal = self.signal or Signals(number)

    def install(self) -> dict[int, Any]:
        """Take the stop signals over, and return their earlier handlers. Python lets only the main thread do so."""
        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, self.note) for number in STOP_SIGNALS}

    @contextmanager
    def listening(self) -> Iterator[None]:
        before = self.install()
        try:
            yield
        finally:
            for number, earlier in before.items():
                signal.signal(number, earlier or signal.SIG_DFL)
