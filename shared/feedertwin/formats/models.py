"""Reading and writing models, whatever their format."""

from os import PathLike
from pathlib import Path

from feedertwin.errors import InputError
from feedertwin.formats.files import check_file
from feedertwin.formats.native import read_native, write_native
from feedertwin.network.feeder import Feeder

_LIMIT_BYTES = 1 << 30
_PADDING = b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"  # byte-order marks, UTF-16's zeros, and white space


def read_model(path: str | PathLike[str], *, skip_unsupported: bool = False) -> Feeder:
    """Read a native model file, or import an OpenDSS master file.

    With `skip_unsupported`, OpenDSS elements that have no counterpart here are left out and listed in the notes.
    """
    path = Path(path)
    check_file(path, _LIMIT_BYTES)
    with path.open("rb") as file:
        start = file.read(4096).lstrip(_PADDING)
    if path.suffix.lower() == ".json" or start.startswith(b"{"):
        return read_native(path)
    from feedertwin.formats.opendss import read_opendss

    return read_opendss(path, skip_unsupported=skip_unsupported)


def write_model(feeder: Feeder, path: str | PathLike[str]) -> None:
    """Write a native model file, from which `read_model` gives back an equal feeder."""
    path = Path(path)
    if path.suffix.lower() == ".dss":
        raise InputError(f"{path}: the native model file is JSON, not OpenDSS; give it a name that ends in .json")
    write_native(feeder, path)
