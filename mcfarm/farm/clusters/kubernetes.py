"""A DaskCluster under the dask operator, with mutual TLS.

dask-kubernetes' own KubeCluster cannot connect over TLS, so this goes through kubectl.
"""

import json
import re
import shutil
import subprocess
import threading
import time
import uuid
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from dask.utils import parse_bytes

from mcfarm.core.files import Document
from mcfarm.errors import SimulationError
from mcfarm.farm.clusters import worker_pods
from mcfarm.farm.clusters.settings import Settings

if TYPE_CHECKING:
    from distributed import Client

_USER = 10001  # as in deploy/Dockerfile
_ADAPT_SECONDS = 5
_KUBECTL_SECONDS = 60
_CONFIGURATION = {
    "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "true",
    "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "10",
    # The operator needs the HTTP port to remove a worker. It serves /health alone.
    "DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES": '["distributed.http.health"]',
}


def pod(role: str, command: list[str], name: str, image: str, memory: str) -> Document:
    """Return a pod's spec. It sees the keys of its own role, from the Secret called `name`."""
    keys = "ca.pem", f"{role}.pem", f"{role}.key"
    # Without this address, the operator would inject one with tcp://.
    environment = _CONFIGURATION | {"DASK_SCHEDULER_ADDRESS": f"tls://{name}-scheduler:8786"}
    container = {
        "name": role,
        "image": image,
        "command": command,
        "env": [{"name": key, "value": value} for key, value in environment.items()],
        "resources": {
            "requests": {"cpu": "1", "memory": str(parse_bytes(memory))},
            "limits": {"memory": str(parse_bytes(memory))},
        },
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
        "volumeMounts": [{"name": "tls", "mountPath": worker_pods.KEYS, "readOnly": True}],
    }
    secret = {
        "secretName": name,
        "defaultMode": 0o440,
        "items": [{"key": x, "path": x} for x in keys],
    }
    return {
        "automountServiceAccountToken": False,
        "securityContext": {"runAsNonRoot": True, "runAsUser": _USER, "fsGroup": _USER},
        "containers": [container],
        "volumes": [{"name": "tls", "secret": secret}],
    }


def cluster_spec(name: str, image: str, workers: int, memory: str) -> Document:
    """Return a DaskCluster's spec."""

    def dask(role: str, *options: str) -> list[str]:
        files = {"ca-file": "ca.pem", "cert": f"{role}.pem", "key": f"{role}.key"}
        keys = (f"--tls-{option}={worker_pods.KEYS}/{file}" for option, file in files.items())
        return ["dask", role, "--protocol=tls", *keys, "--no-dashboard", *options]

    listen = dask("scheduler", "--port=8786", "--dashboard-address=:8787")
    scheduler = pod("scheduler", listen, name, image, "4GB")
    ports = {"tcp-comm": 8786, "http-dashboard": 8787}
    scheduler["containers"][0] |= {
        "ports": [{"name": x, "containerPort": n, "protocol": "TCP"} for x, n in ports.items()],
        "readinessProbe": {"httpGet": {"port": "http-dashboard", "path": "/health"}},
    }
    service = {
        "type": "ClusterIP",
        "selector": {"dask.org/cluster-name": name, "dask.org/component": "scheduler"},
        "ports": [
            {"name": x, "port": n, "protocol": "TCP", "targetPort": x} for x, n in ports.items()
        ],
    }
    limits = "--nthreads=1", f"--memory-limit={memory}", "--dashboard-address=127.0.0.1:0"
    worker = pod(
        "worker", dask("worker", "--name=$(DASK_WORKER_NAME)", *limits), name, image, memory
    )
    return {
        "scheduler": {"spec": scheduler, "service": service},
        "worker": {"replicas": workers, "spec": worker},
    }


class Deployment:
    """Creates the cluster and a tunnel to it. The stack removes both."""

    def __init__(self, settings: Settings, keys: Path, stack: ExitStack) -> None:
        if shutil.which("kubectl") is None:
            raise SimulationError(
                "There is no kubectl here. Install it, and log in to the cluster."
            )
        self._settings, self._stack, options = settings, stack, settings.options
        self._name = name = f"mcfarm-{uuid.uuid4().hex[:8]}"
        self._command = ["kubectl"]
        self._command += [f"--{x}={options[x]}" for x in ("context", "namespace") if x in options]
        shared = {x.name: x.read_text() for x in keys.iterdir() if x.stem != "client"}
        spec = cluster_spec(name, options["image"], settings.workers or 0, settings.memory or "2GB")
        worker_pods.extend(spec["worker"]["spec"], options)
        about = {"metadata": {"name": name}}
        items = [
            {"apiVersion": "v1", "kind": "Secret", **about, "stringData": shared},
            {"apiVersion": "kubernetes.dask.org/v1", "kind": "DaskCluster", **about, "spec": spec},
        ]
        names = f"daskcluster/{name}", f"secret/{name}"
        stack.callback(self._remove, *names)
        manifest = {"apiVersion": "v1", "kind": "List", "items": items}
        self._kubectl("create", "-f", "-", given=manifest)
        self.address = self._tunnel()

    def adapt(self, client: "Client") -> None:
        """Scale to the scheduler's target. The operator's autoscaler cannot ask it over TLS."""
        least, most = self._settings.workers or 0, self._settings.max_workers or 0
        group, stopped = f"daskworkergroup/{self._name}-default", threading.Event()

        def follow() -> None:
            size = least
            while client.status == "running" and client.scheduler is not None:
                # kubectl may fail for a moment, and the client may be closing.
                with suppress(SimulationError, OSError, AttributeError):
                    wanted = min(max(client.sync(client.scheduler.adaptive_target), least), most)
                    # The operator removes workers without asking, so only an idle cluster shrinks.
                    if wanted > size or (wanted < size and not any(client.has_what().values())):
                        self._kubectl("scale", group, f"--replicas={wanted}")
                        size = wanted
                if stopped.wait(_ADAPT_SECONDS):
                    return

        threading.Thread(target=follow, daemon=True).start()
        self._stack.callback(stopped.set)

    def _tunnel(self) -> str:
        """Forward a port on loopback, once the scheduler's pod is ready."""
        wait = self._settings.wait_seconds or 0.0
        deadline = time.monotonic() + wait
        selector = f"--selector=dask.org/cluster-name={self._name},dask.org/component=scheduler"
        while True:
            try:
                self._kubectl("wait", "pod", selector, "--for=condition=Ready", "--timeout=5s")
                break
            except SimulationError as error:
                if time.monotonic() > deadline:
                    raise SimulationError(
                        f"The scheduler's pod was not ready within {wait:g} s. Check that the "
                        f"dask operator runs, and that the image can be pulled. {error}"
                    ) from None
                time.sleep(1)
        forward = "port-forward", "--address=127.0.0.1", f"service/{self._name}-scheduler", ":8786"
        tunnel = self._stack.enter_context(
            subprocess.Popen([*self._command, *forward], stdout=subprocess.PIPE, text=True)
        )
        self._stack.callback(tunnel.terminate)
        assert tunnel.stdout
        silence = threading.Timer(_KUBECTL_SECONDS, tunnel.terminate)
        silence.start()
        try:
            found = re.search(r"127\.0\.0\.1:\d+", tunnel.stdout.readline())
        finally:
            silence.cancel()
        if not found:
            raise SimulationError("kubectl port-forward failed. Check that you may use it.")
        # Keep reading the tunnel's output, or it would stop once its pipe is full.
        threading.Thread(target=list, args=[tunnel.stdout], daemon=True).start()
        return f"tls://{found[0]}"

    def _remove(self, *names: str) -> None:
        try:
            self._kubectl("delete", *names, "--ignore-not-found", "--wait=false")
        except SimulationError as error:
            warnings.warn(f"{error} Clean up with: kubectl delete {' '.join(names)}", stacklevel=1)

    def _kubectl(self, *arguments: str, given: object = None) -> None:
        command, text, limit = [*self._command, *arguments], json.dumps(given), _KUBECTL_SECONDS
        try:
            subprocess.run(
                command, input=text, capture_output=True, text=True, timeout=limit, check=True
            )
        except subprocess.SubprocessError as error:
            said = getattr(error, "stderr", None) or f"no answer in {_KUBECTL_SECONDS} s"
            raise SimulationError(f"kubectl {arguments[0]} failed: {said.strip()}") from None
