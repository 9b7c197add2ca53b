"""A backup is read whole, or not at all."""

import shutil
import zipfile
from pathlib import Path

import pytest

from damage import assert_damage_is_refused_or_harmless
from feedertwin import InputError
from feedertwin_services.runtime.store.archive import _read

BACKUP = Path(__file__).with_name("released") / "backup-1.zip"


def test_no_damaged_byte_changes_what_is_read(tmp_path):
    def read(data):
        (tmp_path / "backup.zip").write_bytes(data)
        return _read(tmp_path / "backup.zip")

    data = BACKUP.read_bytes()
    directory = data.index(b"PK\x01\x02")  # it has no checksum, so every byte of it is tried
    assert_damage_is_refused_or_harmless(data, read, [*range(0, directory, 7), *range(directory, len(data))])


def test_a_backup_that_has_lost_any_entry_is_refused(tmp_path):
    with zipfile.ZipFile(BACKUP) as whole:
        for lost in whole.namelist():
            with zipfile.ZipFile(tmp_path / "less.zip", "w") as less:
                for name in set(whole.namelist()) - {lost}:
                    less.writestr(name, whole.read(name))
            with pytest.raises(InputError, match="damaged"):
                _read(tmp_path / "less.zip")


def test_a_backup_may_be_unpacked_and_packed_again(tmp_path):
    shutil.unpack_archive(BACKUP, tmp_path / "unpacked")
    again = shutil.make_archive(tmp_path / "again", "zip", tmp_path / "unpacked")
    assert _read(Path(again)) == _read(BACKUP)
