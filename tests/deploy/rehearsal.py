"""Runs the pods of rendered manifests as processes: volumes become folders, and addresses become loopback ones."""

import base64
import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

import psutil

import ray_cluster
from deploy.tools import container, pods, rendered, run
from feedertwin_services.runtime.settings import SERVICES, Settings
from feedertwin_services.supervisor.preflight import with_free_ports
from outside import tool

APIS = [service.replace("_", "-") for service in SERVICES]
_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def get(port, path):
    with _HTTP.open(f"http://127.0.0.1:{port}{path}", timeout=10) as response:
        return response.read().decode()


class Rehearsal(contextlib.ExitStack):
    def __init__(self, overlay, folder):
        super().__init__()
        self.folder, self.processes = folder, {}
        tool("openssl")
        run("sh", "k8s/make-secrets", folder / "secrets")
        self.objects = rendered(overlay) | rendered(folder / "secrets")
        self.pods = pods(self.objects)
        usual = Settings()
        free = vars(with_free_ports(usual))
        self._names = [name for name in free if name.endswith("_port")]
        # A port that the manifests name and the platform does not use by default is missing here, and so is an error.
        self.ports = {getattr(usual, name): free[name] for name in self._names}
        spare = (port for name, port in vars(with_free_ports(usual)).items() if name in self._names)
        self.ports |= dict(zip((6379, 10001, 9090), (p for p in spare if p not in self.ports.values()), strict=False))

    def data(self, kind, name):
        data = self.objects[kind, name]["data"]
        return {key: base64.b64decode(text).decode() for key, text in data.items()} if kind == "Secret" else data

    def environment(self, name):
        """As the kubelet would make it."""
        spec, variables = container(self.pods[name]), {}
        for source in spec.get("envFrom", ()):
            variables |= self.data("ConfigMap", source["configMapRef"]["name"])
        for variable in spec.get("env", ()):
            secret = variable.get("valueFrom", {}).get("secretKeyRef")
            variables[variable["name"]] = (
                self.data("Secret", secret["name"])[secret["key"]] if secret else variable["value"]
            )
        return variables

    def port(self, name, port_name):
        (number,) = (p["containerPort"] for p in container(self.pods[name])["ports"] if p["name"] == port_name)
        return self.ports[number]

    def local(self, name, text):
        """The text with the pod's mounts and the cluster's addresses replaced."""
        mounts = "|".join(mount["mountPath"] for mount in container(self.pods[name])["volumeMounts"])
        text = re.sub(rf"(?<!\S)({mounts})\b", lambda found: f"{self.folder / name}{found[0]}", text)
        text = re.sub(r"([a-z-]+):(\d+)$", lambda found: self._resolve(found[1], int(found[2])), text)
        return text.replace("0.0.0.0", "127.0.0.1")

    def start(self):
        self._start_redis()
        # Ray's sockets need a short path.
        home = self.enter_context(tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True))
        nodes = [sys.executable, "-P", ray_cluster.__file__, home, str(self.port("ray-head", "client"))]
        self.spawn("ray", nodes, self.environment("ray-head"))
        os.write(self.processes["ray"].stdin.fileno(), b"\n")  # one worker
        listening = {f"FEEDERTWIN_{name.upper()}": str(self.ports[getattr(Settings, name)]) for name in self._names}
        for name in (*APIS, "console"):
            self._mount(name)
            program, *arguments = container(self.pods[name])["args"]
            variables = {key: self.local(name, value) for key, value in self.environment(name).items()}
            self.spawn(name, [tool(program), *arguments], variables | listening)

    def spawn(self, name, command, variables):
        inherited = {key: value for key, value in os.environ.items() if not key.startswith(("FEEDERTWIN_", "RAY_"))}
        log = self.enter_context((self.folder / f"{name}.log").open("w"))
        process = subprocess.Popen(command, env=inherited | variables, stdin=subprocess.PIPE, stdout=log, stderr=log)
        self.processes[name] = process
        self.callback(_end, process)

    def wait(self, done, timeout_s=240):
        end = time.monotonic() + timeout_s
        while time.monotonic() < end and all(process.poll() is None for process in self.processes.values()):
            with contextlib.suppress(OSError):
                if result := done():
                    return result
            time.sleep(0.2)
        raise AssertionError("\n".join(f"{log.name}:\n{log.read_text()[-2000:]}" for log in self.folder.glob("*.log")))

    def _resolve(self, host, port):
        if host == "engine-head-svc":  # KubeRay's Service for the head, which has the head's ports
            assert port in [p["containerPort"] for p in container(self.pods["ray-head"])["ports"]]
            return f"127.0.0.1:{self.ports[port]}"
        (target,) = (p["targetPort"] for p in self.objects["Service", host]["spec"]["ports"] if p["port"] == port)
        return f"127.0.0.1:{self.port(host, target)}"

    def _mount(self, name):
        volumes = {volume["name"]: volume for volume in self.pods[name]["spec"]["volumes"]}
        for mount in container(self.pods[name])["volumeMounts"]:
            target, volume = Path(self.local(name, mount["mountPath"])), volumes.get(mount["name"], {})
            target.mkdir(parents=True)
            files = self.data("Secret", volume["secret"]["secretName"]) if "secret" in volume else {}
            if "configMap" in volume:
                files = {k: self.local(name, v) for k, v in self.data("ConfigMap", volume["configMap"]["name"]).items()}
            for file, text in files.items():
                (target / file).write_text(text)

    def _start_redis(self):
        """Debian's Redis stands in for the image's Valkey, because the wheel's Valkey is built without TLS."""
        self._mount("redis")
        program, configuration = container(self.pods["redis"])["command"]
        assert program == "valkey-server"
        loopback = ["--bind", "127.0.0.1", "--tls-port", str(self.port("redis", "redis"))]
        self.spawn("redis", [tool("redis-server"), self.local("redis", configuration), *loopback], {})


def _end(process):
    family = []
    with contextlib.suppress(psutil.NoSuchProcess):
        family = psutil.Process(process.pid).children(recursive=True)
    for member in (process, *family):
        with contextlib.suppress(psutil.NoSuchProcess):
            member.kill()
    process.communicate()
