"""Ctrl-C, SIGTERM and SIGHUP, for the commands that have a platform to stop."""

import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from threading import Timer
from types import FrameType

SLOW_TO_STOP = "Finishing this step first; Ctrl-C again cuts it short"
_NOTICE_S = 1.5


class Interruption:
    """The first signal only makes `check` raise, and a further one raises at once, until `is_over` is set.

    An exception from a handler can strike anywhere. Inside importlib or the compiler it is swallowed, and may leave the
    import lock taken, so that every other thread hangs. `if_slow` is called if `check` is long in coming.
    """

    def __init__(self, if_slow: Callable[[], None]) -> None:
        self._is_asked = self.is_over = False
        self._notice = Timer(_NOTICE_S, if_slow)

    def check(self) -> None:
        if self._is_asked:
            self._notice.cancel()
            raise KeyboardInterrupt

    @contextmanager
    def listening(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.callback(self._notice.cancel)
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                    stack.callback(signal.signal, number, signal.signal(number, self._handle))
            yield

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self.is_over:
            return
        self.check()
        self._is_asked = True
        self._notice.start()
