import os
import shutil
from pathlib import Path

import pytest

from deploy.tools import ROOT, run
from outside import tool


@pytest.fixture
def repository(tmp_path):
    folder = tmp_path / "repository"
    shutil.copytree(ROOT / "proto", folder / "proto")
    shutil.copytree(ROOT / ".ci", folder / ".ci")
    shutil.copy(ROOT / "buf.yaml", folder)
    git(folder, "init", "--initial-branch=main")
    git(folder, "add", ".")
    git(folder, "commit", "--message=First")
    return folder


def git(folder, *arguments):
    run("git", "-c", "user.name=test", "-c", "user.email=test@localhost", *arguments, cwd=folder)


def breaking(folder, status=0):
    path = os.pathsep.join([str(Path(tool("buf")).parent), os.environ["PATH"]])
    return run("bash", folder / ".ci/breaking", status=status, env=os.environ | {"PATH": path})


def edit(folder, old, new):
    path = folder / "proto/feedertwin/api/v1/telemetry.proto"
    path.write_text(path.read_text().replace(old, new))
    git(folder, "commit", "--all", "--message=Edit")


def test_it_passes_when_nothing_is_released(repository):
    assert "Nothing is released yet" in breaking(repository)


def test_a_field_may_be_added_after_a_release_but_not_changed(repository, tmp_path):
    git(repository, "tag", "v0.1.0")
    edit(repository, "message Reading {", "message Reading {\n  string origin = 99;")
    assert "v0.1.0" in breaking(repository)
    edit(repository, "double value = 2;", "float value = 2;")
    git(tmp_path, "clone", repository, "fresh")
    assert '"value"' in breaking(tmp_path / "fresh", status=100)


def test_without_a_tag_the_published_main_branch_counts(repository, tmp_path):
    git(tmp_path, "clone", repository, "work")
    edit(tmp_path / "work", "double value = 2;", "")
    assert '"value"' in breaking(tmp_path / "work", status=100)
