import re
import tomllib

import pytest
import yaml

from deploy.rehearsal import APIS
from deploy.tools import ROOT, container, of_kind, pods, rendered, rendered_text, run

overlays = pytest.mark.parametrize("overlay", ["k8s/base", "k8s/production"])


def selects(selector, labels):
    wanted = {name: [value] for name, value in selector.get("matchLabels", {}).items()}
    for expression in selector.get("matchExpressions", ()):
        assert expression["operator"] == "In"
        wanted[expression["key"]] = expression["values"]
    return all(labels.get(name) in values for name, values in wanted.items())


def callers(objects, name, port):
    """The pods, and the labels of the namespaces, that the network policies let through to a port of a pod."""
    templates, found = pods(objects), set()
    numbers = {port, *(p["name"] for p in container(templates[name]).get("ports", ()) if p["containerPort"] == port)}
    for policy in (item["spec"] for item in of_kind(objects, "NetworkPolicy").values()):
        rules = (
            policy.get("ingress", ()) if selects(policy["podSelector"], templates[name]["metadata"]["labels"]) else ()
        )
        for rule in (rule for rule in rules if "ports" not in rule or numbers & {p["port"] for p in rule["ports"]}):
            for peer in rule["from"]:
                if "namespaceSelector" in peer:
                    found |= set(peer["namespaceSelector"]["matchLabels"])
                else:
                    found |= {
                        n for n, pod in templates.items() if selects(peer["podSelector"], pod["metadata"]["labels"])
                    }
    return found


@overlays
def test_manifests_match_the_schemas(overlay, tmp_path):
    (tmp_path / "all.yaml").write_text(rendered_text(overlay))
    report = run("kubernetes-validate", "--strict", tmp_path / "all.yaml")
    assert set(re.findall(r"schema for kind (\w+)", report)) <= {"RayCluster", "PodMonitor", "PrometheusRule"}


def test_rays_pods_match_the_schema_of_a_pod(tmp_path):
    for name in ("ray-head", "ray-worker"):
        template = pods(rendered("k8s/production"))[name]
        (tmp_path / f"{name}.yaml").write_text(
            yaml.safe_dump(
                {"apiVersion": "v1", "kind": "PodTemplate", "metadata": {"name": name}, "template": template}
            )
        )
    assert run("kubernetes-validate", "--strict", *tmp_path.iterdir()).count("passed") == 2


@overlays
def test_every_pod_is_restricted_bounded_and_probed(overlay):
    for name, pod in pods(rendered(overlay)).items():
        spec = pod["spec"]
        assert spec["securityContext"]["runAsNonRoot"], name
        assert spec["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}, name
        assert spec["automountServiceAccountToken"] is False, name
        assert {"readinessProbe", "livenessProbe"} <= container(pod).keys(), name
        for each in (container(pod), *spec.get("initContainers", ())):
            guards = {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            }
            assert each["securityContext"] == guards, name
            assert each["resources"]["requests"].keys() == {"cpu", "memory"}, name
            assert "memory" in each["resources"]["limits"], name
            assert "/tmp" in [mount["mountPath"] for mount in each["volumeMounts"]], name


@overlays
def test_no_secret_is_in_the_manifests_and_make_secrets_gives_all_that_they_name(overlay, tmp_path):
    run("sh", "k8s/make-secrets", tmp_path / "secrets")
    made, text = of_kind(rendered(tmp_path / "secrets"), "Secret"), rendered_text(overlay)
    assert not of_kind(rendered(overlay), "Secret")
    keys = re.findall(r"secretKeyRef:\s+key: (\S+)\s+name: (\S+)", text)
    assert {*re.findall(r"secretName: (\S+)", text), *(name for _, name in keys)} == made.keys()
    assert all(key in made[name]["data"] for key, name in keys)
    assert "may hold secrets" in run("sh", "k8s/make-secrets", tmp_path / "secrets", status=2)


def test_network_policies_let_in_only_those_who_need_to():
    objects, ray = rendered("k8s/production"), {"ray-head", "ray-worker", "ray-elastic"}
    assert objects["NetworkPolicy", "default"]["spec"]["podSelector"] == {}
    assert callers(objects, "redis", 6379) == {*APIS, *ray}
    assert callers(objects, "ray-head", 10001) == {"monitor", *ray}
    assert callers(objects, "ray-head", 6379) == callers(objects, "ray-worker", 8077) == ray
    assert callers(objects, "console", 8080) == {"feedertwin/client"}
    for number, name in enumerate(APIS):
        assert callers(objects, name, 50051 + number) == {"console", "feedertwin/client"}
        assert callers(objects, name, 9051 + number) == {"feedertwin/scraper"}


def test_selectors_find_their_pods():
    objects = rendered("k8s/production")

    def chosen(selector):
        return [name for name, pod in pods(objects).items() if selects(selector, pod["metadata"]["labels"])]

    for name, service in of_kind(objects, "Service").items():
        assert chosen({"matchLabels": service["spec"]["selector"]}) == [name]
    for name, budget in of_kind(objects, "PodDisruptionBudget").items():
        assert chosen(budget["spec"]["selector"]) == [name]
    assert sorted(chosen(objects["PodMonitor", "feedertwin"]["spec"]["selector"])) == sorted(APIS)


def test_production_doubles_every_service_and_leaves_scaled_ones_to_their_autoscalers():
    objects = rendered("k8s/production")
    scalers = {
        s["spec"]["scaleTargetRef"]["name"]: s["spec"] for s in of_kind(objects, "HorizontalPodAutoscaler").values()
    }
    assert not any("replicas" in objects["Deployment", name]["spec"] for name in scalers)
    for name in (*APIS, "console"):
        assert (
            scalers[name]["minReplicas"] if name in scalers else objects["Deployment", name]["spec"]["replicas"]
        ) >= 2
        assert ("PodDisruptionBudget", name) in objects


@pytest.mark.parametrize("name", ["ray-worker", "ray-elastic"])
def test_workers_have_the_authority_where_the_monitor_says_it_is(name):
    objects = rendered("k8s/production")
    (settings,) = (item["data"] for key, item in of_kind(objects, "ConfigMap").items() if key.startswith("settings-"))
    mounts = {mount["name"]: mount["mountPath"] for mount in container(pods(objects)[name])["volumeMounts"]}
    assert settings["FEEDERTWIN_REDIS_CA_FILE"] == f"{mounts['authority']}/ca.crt"


@overlays
def test_versions_are_the_projects_own(overlay):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    texts = rendered_text(overlay) + (ROOT / "docker/compose.yaml").read_text()
    assert set(re.findall(r"image: (feedertwin\S*)", texts)) == {f"feedertwin:{version}"}
    ray = rendered(overlay)["RayCluster", "engine"]["spec"]["rayVersion"]
    assert f"\nray=={ray} " in (ROOT / "requirements.lock").read_text()
