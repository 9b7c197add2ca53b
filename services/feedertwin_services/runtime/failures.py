"""How a call fails."""

from collections.abc import Iterator
from contextlib import contextmanager

from grpc import StatusCode

from feedertwin.errors import FeedertwinError, InputError


class CallError(FeedertwinError):
    """Ends a call with a status code."""

    def __init__(self, code: StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code


def invalid(field: str, problem: str) -> CallError:
    return CallError(StatusCode.INVALID_ARGUMENT, f"{field}: {problem}")


def unknown_feeder(feeder_id: str) -> CallError:
    if not feeder_id:
        return invalid("feeder_id", "it is required")
    return CallError(StatusCode.NOT_FOUND, f"feeder_id: there is no feeder {feeder_id[:80]!r}")


def check_limit(field: str, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise CallError(StatusCode.RESOURCE_EXHAUSTED, f"{field}: {count:,} {what} are over the limit of {limit:,}")


@contextmanager
def blaming(field: str, code: StatusCode = StatusCode.INVALID_ARGUMENT) -> Iterator[None]:
    """Put the library's complaints about its input down to one field of the request."""
    try:
        yield
    except InputError as error:
        raise CallError(code, f"{field}: {error}") from None
