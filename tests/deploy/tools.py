"""The tools that check a deployment, and the manifests as they render."""

import functools
import subprocess
from pathlib import Path

import yaml

from outside import tool

ROOT = Path(__file__).resolve().parents[2]


def run(name, *arguments, status=0, **options):
    """Its output, once it has ended as expected."""
    done = subprocess.run([tool(str(name)), *arguments], capture_output=True, text=True, **{"cwd": ROOT} | options)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr * bool(status)


@functools.cache
def rendered_text(folder):
    return run("kubectl", "kustomize", folder)


@functools.cache
def rendered(folder):
    """Objects by kind and name."""
    objects = yaml.safe_load_all(rendered_text(folder))
    return {(item["kind"], item["metadata"]["name"]): item for item in objects}


def of_kind(objects, kind):
    return {name: item for (its_kind, name), item in objects.items() if its_kind == kind}


def pods(objects):
    """Every pod template, by the name of what owns it."""
    owners = of_kind(objects, "Deployment") | of_kind(objects, "StatefulSet")
    ray = objects["RayCluster", "engine"]["spec"]
    found = {"ray-head": ray["headGroupSpec"]["template"], "ray-worker": ray["workerGroupSpecs"][0]["template"]}
    return found | {name: owner["spec"]["template"] for name, owner in owners.items()}


def container(pod):
    (only,) = pod["spec"]["containers"]
    return only


def write_rules(folder):
    """The plain rule file, made as the compose file and the manual make it."""
    (folder / "alerts.yaml").write_text(run("sed", "1,/^spec:/d", "k8s/monitoring/alerts.yaml"))
    return [rule for group in yaml.safe_load((folder / "alerts.yaml").read_text())["groups"] for rule in group["rules"]]
