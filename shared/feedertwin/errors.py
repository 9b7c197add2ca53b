"""The errors that the library raises on purpose, and the phrases that messages share."""

from collections.abc import Iterable, Sequence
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


def listing(names: Sequence[str], most: int = 10) -> str:
    """Return "a, b, c and 7 more"."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def printable(text: object) -> str:
    """Names come from users' files, and must not steer the terminal."""
    return "".join(c if c.isprintable() else "?" for c in str(text))
