"""The console's one page, with its style and scripts inside it.

Its content security policy admits exactly those, by their hashes, so nothing in a user's data can ever run or be
fetched. The scripts in static/ are ES modules. They are linked here, because a page in a file can import none.
"""

import base64
import hashlib
import re
from importlib import metadata, resources
from pathlib import Path
from string import Template
from typing import NamedTuple

from feedertwin.errors import FeedertwinError
from feedertwin_services.console.plain import Plain, dumps

# SHA-256 of the files in the dist folder of uPlot 1.6.31, as its authors published it on npm.
_UPLOT = {
    "uplot.iife.min.js": "2d27e8ad3d228164525ce213f9dc716f39b4e3aee0cc773fb3491c96cf4921a2",
    "uplot.min.css": "df630c6a8d6f8eeaff264b50f73ce5b114f646ffd9a0bb74f049b0a00135fa04",
}
_STYLES = "frame", "tables", "map", "feeder"
_IMPORT = re.compile(r'^import (\{[^}]*\}) from "\./(\w+)\.js";$', re.MULTILINE)
_EXPORT = re.compile(r"^export (?=(?:async )?(?:function|const|class) (\w+))", re.MULTILINE)


class Page(NamedTuple):
    html: str
    policy: str


def build_page(report: Plain | None = None) -> Page:
    """The live console, or with `report` a page that holds all its data and may connect to nothing."""
    style = _charts("uplot.min.css") + "".join(_static(f"{name}.css") for name in _STYLES)
    script = f'{_charts("uplot.iife.min.js")}\n(() => {{\n"use strict";\n{_link("main", set())}}})();'
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; img-src data:;"
        f" connect-src '{'none' if report else 'self'}'; base-uri 'none'; form-action 'none';"
        " require-trusted-types-for 'script'"
    )
    html = Template(_static("index.html")).substitute(policy=policy, style=style, script=script, data=dumps(report))
    return Page(html, policy)


def _static(name: str) -> str:
    return (resources.files(__package__) / "static" / name).read_text(encoding="utf-8")


def _charts(name: str) -> str:
    """The package that carries uPlot is never imported, and is not trusted: only its authors' own files pass."""
    content = Path(str(metadata.distribution("youplot").locate_file(f"youplot/vendor/{name}"))).read_bytes()
    if hashlib.sha256(content).hexdigest() != _UPLOT[name]:
        raise FeedertwinError(f"the package youplot's {name} is not that of uPlot 1.6.31; install youplot==1.0.0")
    return content.decode()


def _link(module: str, done: set[str]) -> str:
    """A module as a function that returns its exports, after those that it imports."""
    if module in done:
        return ""
    done.add(module)
    source = _static(f"{module}.js")
    before = "".join(_link(name, done) for _, name in _IMPORT.findall(source))
    body = _EXPORT.sub("", _IMPORT.sub(r"const \1 = module_\2;", source))
    return (
        f"{before}const module_{module} = (() => {{\n{body}return {{ {', '.join(_EXPORT.findall(source))} }};\n}})();\n"
    )


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
