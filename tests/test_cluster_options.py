"""What Slurm and Kubernetes are asked for. test_deployment.py runs them."""

import dask
import pytest

import mcfarm as mc
from mcfarm.farm.clusters import kubernetes, slurm, worker_pods
from mcfarm.farm.clusters.settings import Settings

SITE = {
    "cores": 32,
    "memory": "120GB",
    "walltime": "08:00:00",
    "name": "rates",
    "job-script-prologue": ["module load python"],
    "worker-extra-args": ["--lifetime", "55m"],
    "scheduler-options": {"interface": "ib0", "dashboard_address": ":8787"},
}
POD = {
    "image": "mcfarm",
    "env": {"AWS_REGION": "eu-west-1", "NOTE": "$(HOME)", "RETRIES": 3},
    "secrets": ["s3-keys"],
    "service_account": "rates",
    "run_as_user": 4711,
    "volumes": [
        {"mountPath": "/data", "persistentVolumeClaim": {"claimName": "scenarios"}},
        {"mountPath": "/market", "readOnly": True, "nfs": {"server": "files", "path": "/market"}},
    ],
}


@pytest.mark.parametrize("section", ["slurm", "other"])
def test_slurm_starts_from_the_sites_configuration(section):
    options = {"config_name": section} if section == "other" else {}
    with dask.config.set({f"jobqueue.{section}.{key}": x for key, x in SITE.items()}):
        found = slurm.cluster_options(Settings("slurm", 1, options=options))
        own = Settings("slurm", 1, memory="3GB", options=options | {"cores": 4, "job_name": "j"})
        changed = slurm.cluster_options(own)
        fewer = slurm.cluster_options(Settings("slurm", 1, options=options | {"cores": 8}))
    assert (fewer["processes"], fewer["memory"]) == (8, 30e9)
    sizes = "cores", "processes", "memory", "job_name"
    assert [found[key] for key in sizes] == [32, 32, "120GB", "rates"]
    assert [changed[key] for key in sizes] == [4, 4, 12e9, "j"]
    assert found["worker_extra_args"][-2:] == ["--lifetime", "55m"]
    first, last = found["job_script_prologue"]
    assert (first, "REQUIRE_ENCRYPTION=true" in last) == ("module load python", True)
    assert found["scheduler_options"] == {"interface": "ib0", "dashboard_address": "127.0.0.1:0"}


def test_slurm_without_a_site_needs_a_walltime_and_takes_one_core():
    with pytest.raises(mc.InputError, match="walltime is missing"):
        Settings("slurm", 1)
    with dask.config.set({"jobqueue.slurm.env-extra": ["older spelling"]}):
        found = slurm.cluster_options(Settings("slurm", 1, options={"walltime": "1"}))
    assert (found["cores"], found["memory"], found["job_script_prologue"][0]) == (
        1,
        2e9,
        "older spelling",
    )


def test_a_workers_pod_can_reach_a_store():
    pod = kubernetes.cluster_spec("n", "mcfarm", 1, "2GB")["worker"]["spec"]
    worker_pods.extend(pod, Settings("kubernetes", 1, options=POD).options)
    (container,) = pod["containers"]
    assert [x["value"] for x in container["env"][-3:]] == ["eu-west-1", "$$(HOME)", "3"]
    assert container["envFrom"] == [{"secretRef": {"name": "s3-keys"}}]
    volumes = {x.pop("name"): x for x in pod["volumes"]}
    mounted = [volumes[x.pop("name")] | x for x in container["volumeMounts"]]
    assert mounted[1:] == POD["volumes"]
    assert (pod["serviceAccountName"], pod["securityContext"]["runAsUser"]) == ("rates", 4711)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"env": {"DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "false"}}, "mcfarm sets"),
        ({"env": {"A B": "x"}}, "not a variable's name"),
        ({"env": ["A=1"]}, "must be like"),
        ({"secrets": ["S3 keys"]}, "not a name in Kubernetes"),
        ({"volumes": [{"mountPath": "/data"}]}, "one source"),
        ({"volumes": [{"mountPath": "data", "emptyDir": {}}]}, "absolute mountPath"),
        ({"volumes": [{"mountPath": "/etc/mcfarm/tls/", "emptyDir": {}}]}, "is in use"),
        ({"volumes": [{"mountpath": "/data", "emptyDir": {}}]}, "Did you mean 'mountPath'"),
        ({"run_as_user": 0}, "run_as_user is 0"),
    ],
)
def test_a_pod_that_would_not_start_is_refused_at_once(options, message):
    with pytest.raises(mc.InputError, match=message):
        Settings("kubernetes", 1, options={"image": "mcfarm"} | options)
