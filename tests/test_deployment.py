"""The files in deploy/ and each kind of cluster, with real processes wherever they can run."""

import getpass
import json
import os
import runpy
import shlex
import shutil
import socket
import ssl
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import yaml
from fake_kubectl import launch
from processes import BIN, QUIET, finished, free_port, listening, result_of, until
from support import CASES, ROOT, printed

pytestmark = pytest.mark.slow

DEPLOY = ROOT / "deploy"
RUN = ("run", CASES / "swap" / "job.toml", "--paths", 20_000, "--block-size", 1024)


@pytest.fixture(scope="module")
def expected():
    return printed(*RUN)["netting_sets"]


def on_cluster(ours, table, *options, **more):
    job = shutil.copytree(CASES / "swap", ours.folder / "job", dirs_exist_ok=True) / "job.toml"
    job.write_text(f"{job.read_text()}\n[cluster]\n{table}\n")
    return ours.start("mcfarm", "run", job, *RUN[2:], "--json", *options, **more)


def answers(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def assert_valid(resource):
    """Check a resource against the operator's own schema, in which no unknown key is allowed."""
    import jsonschema

    def strict(schema):
        if isinstance(schema, dict) and schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", False)
        for part in schema.values() if isinstance(schema, dict) else ():
            strict(part)
        return schema

    package = Path(find_spec("dask_kubernetes").origin).parent
    (file,) = package.glob(f"operator/deployment/helm/*/crds/{resource['kind'].lower()}.yaml")
    (version,) = yaml.safe_load(file.read_text())["spec"]["versions"]
    assert resource["apiVersion"] == f"kubernetes.dask.org/{version['name']}"
    schema = strict(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    jsonschema.validate(resource["spec"], schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(resource["spec"] | {"misspelt": 1}, schema)


def test_the_files_pass_their_schemas_and_linters(ours):
    ours.run("hadolint", DEPLOY / "Dockerfile")
    ours.run("shellcheck", *DEPLOY.glob("*.s*"), *(ROOT / ".ci").iterdir())
    ours.run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    for name, text in runpy.run_path(ROOT / "tools" / "write_manifests.py")["manifests"]():
        assert (DEPLOY / "kubernetes" / name).read_text() == text
        assert_valid(yaml.safe_load(text))


def test_the_compose_files_commands_admit_only_a_client_with_a_certificate(ours, expected):
    ours.run("mcfarm", "certificates", "tls")
    ours.run("mcfarm", "certificates", "other")
    assert (ours.folder / "tls" / "client.key").stat().st_mode & 0o077 == 0
    port, started = free_port(), []
    for service in yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"].values():
        text = service["command"].replace("/run/secrets", "tls").replace("8786", str(port))
        command = shlex.split(text.replace("//scheduler", "//127.0.0.1"))
        started.append(ours.start(*command, "--host=127.0.0.1", env=service["environment"]))
    until(lambda: answers(port))
    address = f"tls://127.0.0.1:{port}"
    strangers = [
        (ours.start("mcfarm", *RUN, "--scheduler", address), 2),
        (ours.start("mcfarm", *RUN, "--scheduler", address, "--tls", "other"), 1),
        (ours.start("mcfarm", *RUN, "--scheduler", f"tcp://127.0.0.1:{port}"), 1),
    ]
    client = on_cluster(ours, f'kind = "scheduler"\naddress = "{address}"\ntls = "../tls"')
    assert result_of(client)["netting_sets"] == expected
    assert not any(finished(*each).out.read_text() for each in strangers)
    # The scheduler itself refuses a client that trusts it, but shows no certificate.
    context = ssl.create_default_context(cafile=ours.folder / "tls" / "ca.pem")
    context.check_hostname = False
    with context.wrap_socket(socket.create_connection(("127.0.0.1", port), 20)) as connection:
        try:
            greeting = connection.recv(1)
        except (ssl.SSLError, ConnectionResetError):
            greeting = b""
    assert greeting == b""
    until(lambda: "did not return a certificate" in started[0].err.read_text(), 20)
    assert {host for host, _ in listening(*started)} == {"127.0.0.1"}


def test_the_dask_jobs_commands(ours, expected):
    spec = yaml.safe_load((DEPLOY / "kubernetes" / "job.yaml").read_text())["spec"]
    assert spec["job"]["spec"]["restartPolicy"] == "Never"
    ours.run("mcfarm", "certificates", "tls")
    keys, ports = (
        {x.name: x.read_text() for x in ours.folder.glob("tls/*")},
        [free_port(), free_port()],
    )
    job = shutil.copytree(CASES / "swap", ours.folder / "data-client")

    def start(pod):
        return launch(pod["spec"], keys, ours.folder, ports, lambda x, env: ours.start(*x, env=env))

    runner = start(spec["job"])  # the operator does not wait for the scheduler either
    start(spec["cluster"]["spec"]["scheduler"]), start(spec["cluster"]["spec"]["worker"])
    until(lambda: answers(ports[0]))
    assert get(ports[1], "/health") == 200
    assert {get(ports[1], x) for x in ("/json/identity.json", "/info/main/workers.html")} == {404}
    finished(runner)
    cva = printed("run", job / "job.toml")["netting_sets"]["CPTY"]["cva"]
    assert repr(cva) in (job / "results" / "xva.csv").read_text()


def get(port, path):
    from http.client import HTTPConnection

    connection = HTTPConnection("127.0.0.1", port, timeout=20)
    connection.request("GET", path)
    return connection.getresponse().status


def test_an_adaptive_kubernetes_cluster_through_a_stand_in_for_kubectl(ours, expected):
    script = ours.folder / "kubectl"
    script.write_text(f'#!/bin/sh\nexec "{sys.executable}" "{ROOT}/tests/fake_kubectl.py" "$@"\n')
    script.chmod(0o755)
    env = {"FAKE_KUBERNETES": ours.folder, "PATH": f"{ours.folder}:{BIN}:{os.environ['PATH']}"}
    table = """kind = "kubernetes"
        max_workers = 1
        [cluster.options]
        image = "mcfarm"
        namespace = "rates"
        env = { AWS_REGION = "eu-west-1" }
        secrets = ["s3-keys"]
        service_account = "rates"
        volumes = [{ mountPath = "/data", persistentVolumeClaim = { claimName = "cubes" } }]"""
    assert result_of(on_cluster(ours, table, env=env))["netting_sets"] == expected
    verbs = [line.split()[0] for line in (ours.folder / "calls").read_text().splitlines()]
    assert list(dict.fromkeys(verbs)) == ["create", "wait", "port-forward", "scale", "delete"]
    secret, cluster = json.loads((ours.folder / "given").read_text())["items"]
    assert "client.key" not in secret["stringData"]
    assert_valid(cluster)
    pods = [cluster["spec"][role]["spec"] for role in ("scheduler", "worker")]
    assert [(x.get("serviceAccountName"), len(x["volumes"])) for x in pods] == [
        (None, 1),
        ("rates", 2),
    ]


def test_dask_gateway(ours, expected):
    public, private = free_port(), free_port()
    (ours.folder / "gateway.py").write_text(f"""
c.DaskGateway.address = "127.0.0.1:{private}"
c.Proxy.address = "127.0.0.1:{public}"
c.DaskGateway.backend_class = "dask_gateway_server.backends.local.UnsafeLocalBackend"
c.UnsafeLocalBackend.clusters_directory = "{ours.folder}"
c.ClusterConfig.scheduler_cmd = ["{BIN}/dask", "scheduler"]
c.ClusterConfig.worker_cmd = ["{BIN}/dask", "worker", "--host=127.0.0.1"]
""")
    server = ours.start("dask-gateway-server", "-f", "gateway.py")
    until(lambda: answers(public) and get(public, "/api/health") == 200)
    client = on_cluster(
        ours, f'kind = "gateway"\naddress = "http://127.0.0.1:{public}"\nworkers = 1'
    )
    until(lambda: client.poll() is not None or len(listening(server)) > 4)
    assert {host for host, _ in listening(server)} == {"127.0.0.1"}
    assert result_of(client)["netting_sets"] == expected


def test_an_adaptive_cluster(ours, expected):
    assert (
        result_of(on_cluster(ours, 'kind = "local"\nmax_workers = 2'))["netting_sets"] == expected
    )


@pytest.fixture
def slurm(ours):
    """A one-node Slurm of our own. Yields the environment that reaches it."""
    search = f"{BIN}:{os.environ['PATH']}:/usr/sbin"
    if os.geteuid() or not all(
        shutil.which(x, path=search) for x in ("slurmctld", "slurmd", "munged")
    ):
        pytest.skip("this needs root, and Debian's slurmctld, slurmd, slurm-client and munge")
    here, host = ours.folder, socket.gethostname().split(".")[0]
    (here / "key").write_bytes(os.urandom(128))
    (here / "key").chmod(0o600)
    (here / "slurm.conf").write_text(f"""
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={free_port()}
SlurmdPort={free_port()}
SlurmUser={getpass.getuser()}
AuthInfo=socket={here}/munge
StateSaveLocation={here}/state
SlurmdSpoolDir={here}/spool
SlurmctldPidFile={here}/slurmctld.pid
SlurmdPidFile={here}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=batch Nodes=ALL Default=YES State=UP
""")
    env = {"SLURM_CONF": here / "slurm.conf", "PATH": search}
    places = (
        f"--{x}={here}/{y}"
        for x, y in (
            ("key-file", "key"),
            ("socket", "munge"),
            ("pid-file", "munge.pid"),
            ("seed-file", "seed"),
        )
    )
    ours.start("munged", "--foreground", "--force", *places, env=env)
    until((here / "munge").exists)
    daemons = [ours.start(daemon, "-D", env=env) for daemon in ("slurmctld", "slurmd")]
    until(lambda: "idle" in ours.run("sinfo", env=env).out.read_text())
    assert {host for host, _ in listening(*daemons)} == {"127.0.0.1"}
    yield env
    ours.run("scancel", "--partition=batch", env=env)
    until(lambda: not ours.run("squeue", "--noheader", env=env).out.read_text())


def test_a_job_through_slurm(ours, slurm, expected):
    table = 'kind = "slurm"\nworkers = 1\nmax_workers = 2\n[cluster.options]\ncores = 2\n'
    site = {"interface": "lo", "walltime": "20", "job-script-prologue": ["echo of the site"]}
    (ours.folder / "site.yaml").write_text(yaml.safe_dump({"jobqueue": {"slurm": site}}))
    slurm = slurm | {"DASK_CONFIG": ours.folder / "site.yaml"}
    table += f'shared_temp_directory = "{ours.folder}/keys"\n'
    assert result_of(on_cluster(ours, table, env=slurm))["netting_sets"] == expected
    assert len(list(ours.folder.glob("slurm-*.out"))) == 1
    log = next(ours.folder.glob("slurm-*.out")).read_text()
    assert ("tls://127.0.0.1" in log, "of the site" in log) == (True, True)
    until(lambda: not ours.run("squeue", "--noheader", env=slurm).out.read_text(), 60)
    assert not list(ours.folder.glob("keys/*"))
    refused = finished(on_cluster(ours, table + 'queue = "absent"', env=slurm), 1)
    assert "Slurm refuses" in refused.err.read_text()


def test_the_slurm_script(ours, slurm, expected):
    command = (
        "sbatch",
        "--wait",
        "--ntasks=2",
        "--output=out",
        "--error=err",
        DEPLOY / "slurm.sbatch",
    )
    ours.run(*command, *RUN, "--json", env=slurm | {"MCFARM_INTERFACE": "lo"})
    assert json.loads((ours.folder / "out").read_text())["netting_sets"] == expected
    assert not list(ours.folder.glob(".mcfarm-*"))


def test_workers_in_separate_network_namespaces(ours, expected):
    names = [f"mcfarm{os.getpid()}-{n}" for n in range(3)]
    if not shutil.which("ip") or ours.start("ip", "netns", "add", names[0]).wait():
        pytest.skip("network namespaces are not allowed here")

    def ip(namespace, text):
        ours.run("ip", "-n", namespace, *text.split())

    for name in names:
        if name != names[0]:
            ours.run("ip", "netns", "add", name)
        ours.callback(ours.run, "ip", "netns", "delete", name)
        ip(name, "link set lo up")
    ip(names[0], "link add hub type bridge")
    ip(names[0], "address add 192.0.2.1/24 dev hub")
    ip(names[0], "link set hub up")
    for n, name in enumerate(names[1:], start=2):
        ip(names[0], f"link add port{n} type veth peer name wire netns {name}")
        ip(names[0], f"link set port{n} master hub up")
        ip(name, f"address add 192.0.2.{n}/24 dev wire")
        ip(name, "link set wire up")
    inside = [("ip", "netns", "exec", name) for name in names]
    scheduler = ours.start(*inside[0], "dask", "scheduler", "--host=192.0.2.1", *QUIET)
    for each in inside[1:]:
        ours.start(
            *each,
            "dask",
            "worker",
            "192.0.2.1:8786",
            "--interface=wire",
            "--nthreads=1",
            *QUIET,
            cwd="/",
        )
    until(lambda: scheduler.err.read_text().count("Starting worker compute stream") == 2)
    client = ours.start(*inside[0], "mcfarm", *RUN, "--json", "--scheduler", "192.0.2.1:8786")
    assert result_of(client)["netting_sets"] == expected
