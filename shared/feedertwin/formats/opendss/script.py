"""Feeds an OpenDSS script to the engine line by line.

Following the redirects ourselves lets paths written on Windows work anywhere, gives every error its file and line, and
keeps the engine's own folder, where it writes reports and traces, away from the user's.
"""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dss import DSSException

from feedertwin.errors import InputError
from feedertwin.formats.text import read_text

MAX_FILE_BYTES = 1 << 30
_MAX_DEPTH = 50
_ZERO_IMPEDANCE, _TOO_MANY_CONTROL_ITERATIONS = 183, 485

# These only show or write things.
_SKIPPED = {
    *("show", "plot", "export", "save", "dump", "help", "about", "panel", "fileedit", "formedit", "visualize", "top"),
    *("di_plot", "comparecases", "yearlycurves", "closedi", "doscmd", "summary", "alignfile", "comhelp", "quit"),
    *("exportoverloads", "exportvviolations", "cvrtloadshapes", "distribute", "rephase", "uuids", "giscoords"),
}
_VALUE = r"""(?:"([^"]*)"|'([^']*)'|\(([^)]*)\)|\[([^\]]*)\]|\{([^}]*)\}|([^\s,)\]}"']+))"""
_FIRST_ARGUMENT = re.compile(rf"\s*(?:\w+\s*=\s*)?{_VALUE}")
_FILE_PROPERTY = re.compile(rf"\b((?:pq)?(?:csv|sng|dbl)?file)\s*=\s*{_VALUE}", re.IGNORECASE)
_DATA_PATH = re.compile(rf"\bdatap\w*\s*=\s*{_VALUE}", re.IGNORECASE)
_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*"|'[^']*'|[^!/]|/(?!/))*""")
_WORD = re.compile(r"[^\s,=]+(?=[\s,]|$)")


def one_line(error: Exception) -> str:
    text = str(error.args[1]) if isinstance(error, DSSException) else str(error)
    return " ".join(text.split())


class Script:
    def __init__(self, engine: Any, scratch: Path) -> None:
        self.engine = engine
        self.notes: list[str] = []
        self.perfect_lines: set[str] = set()
        self._scratch = scratch
        self._folder = Path()
        self._staged = 0
        self._commands = [engine.Executive.Command(i).lower() for i in range(1, engine.Executive.NumCommands + 1)]

    def run(self, path: Path, depth: int = 0) -> None:
        self._folder = path.parent
        for number, line in _statements(read_text(path, MAX_FILE_BYTES)):
            word = _WORD.match(line)
            command, rest = (self._command(word[0].lower()), line[word.end() :]) if word else ("", line)
            try:
                if command not in ("redirect", "compile"):
                    self._execute(command, line, rest)
                    continue
                if depth >= _MAX_DEPTH:
                    raise InputError("the files redirect to each other in a circle")
                target = self._find(_argument(rest), ".dss")
            except (InputError, DSSException) as error:
                raise InputError(f"{path} line {number}: {one_line(error)}") from None
            folder = self._folder
            self.run(target, depth + 1)
            self._folder = folder if command == "redirect" else target.parent

    def send(self, line: str) -> None:
        """Give the engine a command. A line of zero impedance, which it refuses, gets a tiny one for its own use."""
        while True:
            try:
                self.engine.Text.Command = line
                return
            except DSSException as error:
                if error.args[0] == _TOO_MANY_CONTROL_ITERATIONS:
                    self.notes.append("OpenDSS's controls did not settle; taps and capacitors are where it stopped")
                    return
                if error.args[0] != _ZERO_IMPEDANCE or not self._mend_perfect_lines():
                    raise

    def _mend_perfect_lines(self) -> bool:
        lines = self.engine.ActiveCircuit.Lines
        found = [line.Name for line in lines if not (line.Length and (line.Rmatrix.any() or line.Xmatrix.any()))]
        found = [name for name in found if name not in self.perfect_lines]
        for name in found:
            self.engine.Text.Command = f'edit "line.{name}" r1=1e-7 x1=0 r0=1e-7 x0=0 c1=0 c0=0 units=none length=1'
        self.perfect_lines.update(found)
        return bool(found)

    def _command(self, word: str) -> str:
        """OpenDSS takes any abbreviation for the first command that it fits."""
        return word if word in self._commands else next((c for c in self._commands if c.startswith(word)), "")

    def _execute(self, command: str, line: str, rest: str) -> None:
        if command in _SKIPPED:
            return
        if command == "cd":
            self._folder = self._find(_argument(rest))
        elif command in ("buscoords", "latlongcoords"):
            self.send("makebuslist")
            try:
                self.send(f'{command} "{self._scratch / self._stage(_argument(rest))}"')
            except InputError as error:
                self.notes.append(f"coordinates were not read: {error}")
        elif command == "set" and (moved := _DATA_PATH.search(line)):
            try:
                self._folder = self._find(_matched(moved, 1))
            except InputError:
                self.notes.append(f"the data path {_matched(moved, 1)} is not on this computer and was ignored")
            if others := _DATA_PATH.sub("", rest).strip(" ,\t"):
                self.send(f"set {others}")
        elif "file" in line.lower():
            self.send(_FILE_PROPERTY.sub(lambda m: f"{m[1]}={self._stage(_matched(m, 2), m[1].lower())}", line))
        else:
            self.send(line)

    def _stage(self, name: str, kind: str = "file") -> str:
        """Copy a data file into the scratch folder, under a name that needs no quoting."""
        source = self._find(name)
        self._staged += 1
        target = self._scratch / f"staged{self._staged}.dat"
        if kind.startswith(("sng", "dbl")):
            shutil.copyfile(source, target)
        else:
            target.write_text(read_text(source, MAX_FILE_BYTES), encoding="utf-8")
        return target.name

    def _find(self, name: str, suffix: str = "") -> Path:
        """Resolve a path as Windows would: with backslashes, and in any letter case."""
        if name.startswith("@"):
            variable, dot, rest = name.partition(".")
            self.send(f"var {variable}")
            name = self.engine.Text.Result.strip("{}") + dot + rest
        for written in dict.fromkeys((name.strip(), name.strip() + suffix)):
            if found := _resolve(self._folder, written.replace("\\", "/")):
                return found
        raise InputError(f"{name} is not in {self._folder}")


def _resolve(folder: Path, written: str) -> Path | None:
    if re.match(r"[A-Za-z]:/", written) and not Path(written).is_absolute():
        # A path on someone else's drive: the longest end of it that exists here.
        parts = written.split("/")[1:]
        return next(filter(None, (_resolve(folder, "/".join(parts[i:])) for i in range(len(parts)))), None)
    found = folder
    for part in Path(written).parts:
        if (found / part).exists():
            found /= part
            continue
        matches = sorted(p for p in found.iterdir() if p.name.casefold() == part.casefold()) if found.is_dir() else []
        if len(matches) > 1:
            raise InputError(f"{written} could be {matches[0].name} or {matches[1].name}; spell it as one of them")
        if not matches:
            return None
        found = matches[0]
    return found


def _statements(text: str) -> Iterator[tuple[int, str]]:
    in_comment = False
    for number, raw in enumerate(text.split("\n"), 1):
        line = raw.strip().rstrip("\x1a")
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
            continue
        if "!" in line or "//" in line:
            line = line[: _BEFORE_COMMENT.match(line).end()].rstrip()  # type: ignore[union-attr]
        if line:
            yield number, line


def _argument(rest: str) -> str:
    found = _FIRST_ARGUMENT.match(rest)
    if not found:
        raise InputError("a file name is missing")
    return _matched(found, 1)


def _matched(match: re.Match[str], first: int) -> str:
    return next(group for group in match.groups()[first - 1 :] if group is not None)
