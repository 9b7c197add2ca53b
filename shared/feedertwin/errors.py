"""The errors that the library raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class FeedertwinError(Exception):
    """Base of every deliberate error. The message says what went wrong, where, and what to do."""


class InputError(FeedertwinError, ValueError):
    """A model, table or argument cannot be used as given."""


class SolveError(FeedertwinError):
    """The network's equations have no solution that could be found."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return "; did you mean X?" for the known name nearest to `name`, or nothing."""
    close = get_close_matches(name, list(known), n=1, cutoff=0.75)
    return f"; did you mean {close[0]}?" if close else ""
