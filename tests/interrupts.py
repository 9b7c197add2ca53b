"""Ctrl-C at the worst moment."""

_PROGRAM = """
import _imp, signal, sys
from feedertwin_services.cli import main

def strike(frame, event, function):
    if event == "c_return" and function is _imp.acquire_lock and frame.f_code.co_name == "cb" and {0!r} in sys.modules:
        sys.setprofile(None)
        signal.raise_signal(signal.SIGINT)

sys.setprofile(strike)
sys.exit(main())
"""


def struck_while_importing(module):
    """Python's arguments for a `feedertwin` that gets SIGINT in importlib's clean-up, as it takes the import lock.

    An exception there is swallowed, and leaves the lock taken.
    """
    return "-c", _PROGRAM.format(module)
