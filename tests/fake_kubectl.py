"""Stands in for kubectl and the dask operator. It runs the pods' own commands, on loopback.

Its state is in the folder $FAKE_KUBERNETES.
"""

import json
import os
import re
import signal
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

from processes import free_port


def launch(spec, keys, folder, ports, start):
    """Start a pod's container. Its volumes become folders, and its addresses ours."""
    (container,) = spec["containers"]
    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    role, places = container["name"], {":8787": f"127.0.0.1:{ports[1]}", "8786": str(ports[0])}
    for volume in spec["volumes"]:
        target = places[mounts[volume["name"]]] = str(folder / f"{volume['name']}-{role}")
        Path(target).mkdir(exist_ok=True)
        for item in volume.get("secret", {}).get("items", []):
            Path(target, item["path"]).write_text(keys[item["key"]])

    def local(text):
        text = re.sub(r"tls://[\w-]+-scheduler", "tls://127.0.0.1", text)
        return re.sub("|".join(map(re.escape, places)), lambda found: places[found[0]], text)

    given = {each["name"]: local(each["value"]) for each in container["env"]}
    given["DASK_WORKER_NAME"] = f"worker-{time.monotonic_ns()}"
    command = [
        re.sub(r"\$\((\w+)\)", lambda x: given[x[1]], local(x)) for x in container["command"]
    ]
    command += ["--host=127.0.0.1"] * (command[0] == "dask")
    return start(command, given)


def detached(command, environment):
    with (STATE / "log").open("a") as log:
        options = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        process = subprocess.Popen(
            command, env=os.environ | environment, start_new_session=True, **options
        )
    with (STATE / "pids").open("a") as pids:
        print(process.pid, file=pids)


def main(verb, *arguments):
    with (STATE / "calls").open("a") as calls:
        print(verb, *arguments, file=calls)
    if verb == "create":
        given = {"items": json.load(sys.stdin)["items"], "ports": [free_port(), free_port()]}
        (STATE / "given").write_text(json.dumps(given))
    given = json.loads((STATE / "given").read_text())
    (secret, cluster), ports = given["items"], given["ports"]

    def start(role):
        launch(cluster["spec"][role]["spec"], secret["stringData"], STATE, ports, start=detached)

    if verb == "create":
        start("scheduler")
    if verb in ("create", "scale"):
        wanted = (
            cluster["spec"]["worker"]["replicas"] if verb == "create" else int(arguments[1][11:])
        )
        for _ in range(wanted + 1 - len((STATE / "pids").read_text().split())):
            start("worker")
    elif verb == "wait":
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        opener.open(f"http://127.0.0.1:{ports[1]}/health", timeout=5)
    elif verb == "port-forward":
        print(f"Forwarding from 127.0.0.1:{ports[0]} -> 8786", flush=True)
        signal.pause()
    elif verb == "delete":
        for pid in (STATE / "pids").read_text().split():
            os.killpg(int(pid), signal.SIGKILL)


if __name__ == "__main__":
    STATE = Path(os.environ["FAKE_KUBERNETES"])
    main(*(each for each in sys.argv[1:] if not each.startswith("--namespace")))
