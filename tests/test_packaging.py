import re
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
LOCK = (ROOT / "requirements.lock").read_text(encoding="utf-8")
RUNTIME = [Requirement(text) for text in PROJECT["project"]["dependencies"]]
TOOLS = [Requirement(text) for text in (*PROJECT["dependency-groups"]["dev"], *PROJECT["build-system"]["requires"])]


@pytest.mark.parametrize("wanted", [*RUNTIME, *TOOLS], ids=lambda wanted: wanted.name)
def test_the_lock_file_satisfies_pyproject(wanted):
    versions = re.findall(rf"^{canonicalize_name(wanted.name)}==(\S+)", LOCK, re.MULTILINE)
    assert versions, "run `make lock`"
    assert all(version in wanted.specifier for version in versions), "run `make lock`"


def test_the_lock_file_names_no_registry():
    assert not re.search(r"://|^--", LOCK, re.MULTILINE)


def test_every_dependency_has_its_licence_listed():
    listed = set(re.findall(r"[\w-]+", (ROOT / "docs" / "licences.md").read_text(encoding="utf-8")))
    assert {wanted.name for wanted in RUNTIME} <= listed
