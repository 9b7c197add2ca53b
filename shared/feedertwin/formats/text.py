"""Which encoding a text file is in."""

import codecs
from pathlib import Path

from feedertwin.formats.files import check_file

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(path: Path) -> str:
    """What the file's mark says; else UTF-16 if every other byte is 0, UTF-8 if it all decodes, or Windows-1252."""
    with path.open("rb") as file:
        block = file.read(1 << 20)
        for mark, name in _MARKS:
            if block.startswith(mark):
                return name
        head = block[:512]
        for zeros, name in ((head[1::2].count(0), "utf-16-le"), (head[::2].count(0), "utf-16-be")):
            if zeros > len(head) // 4:
                return name
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = file.read(1 << 20)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8"


def read_text(path: Path, limit_bytes: int) -> str:
    check_file(path, limit_bytes)
    return path.read_text(encoding=encoding_of(path), errors="replace")
