"""Where the embedded store is found."""

import os
import stat
from hashlib import sha256
from pathlib import Path

from feedertwin.errors import InputError

_LONGEST_SOCKET_PATH = 100


def socket_path(data_dir: Path) -> Path:
    """The embedded store's socket. Only this user can open it, which is all the password that it needs."""
    path = data_dir.resolve() / "valkey.sock"
    if len(os.fsencode(path)) <= _LONGEST_SOCKET_PATH:
        return path
    folder = Path(f"/tmp/feedertwin-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid != os.getuid() or not stat.S_ISDIR(found.st_mode) or found.st_mode & 0o077:
        raise InputError(f"{folder} is not private to this user; remove it, or choose a shorter --data-dir")
    return folder / f"{sha256(os.fsencode(path)).hexdigest()[:16]}.sock"
