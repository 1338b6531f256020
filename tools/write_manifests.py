"""Writes deploy/kubernetes from the spec that mcfarm itself submits, so that they cannot differ."""

from pathlib import Path

import yaml

from mcfarm.farm.clusters import kubernetes

IMAGE = "mcfarm:0.1.0"
HEAD = """# Written by tools/write_manifests.py. It needs the dask operator, and the image of
# deploy/Dockerfile under a name that your nodes can pull.
#
#   mcfarm certificates tls
#   kubectl create secret generic {name} --from-file=tls
#   kubectl apply -f {file}
"""
CLUSTER = """#   kubectl port-forward service/mcfarm-scheduler 8786
#   mcfarm run JOB.toml --scheduler tls://127.0.0.1:8786 --tls tls
"""
JOB = """#
# The claim mcfarm-data holds the job's folder, and receives its results. After a failure,
# kubectl delete -f job.yaml and apply it again: the job resumes from its checkpoint there.
"""


def manifests():
    command = ["mcfarm", "run", "/data/job.toml", "--out=/data/results", "--wait=600"]
    command += ["--scheduler=$(DASK_SCHEDULER_ADDRESS)", "--tls=/etc/mcfarm/tls"]
    runner = kubernetes.pod("client", command, "mcfarm-job", IMAGE, "4GB")
    runner["restartPolicy"] = "Never"  # or bad input would be tried for ever
    runner["volumes"].append(
        {"name": "data", "persistentVolumeClaim": {"claimName": "mcfarm-data"}}
    )
    runner["containers"][0]["volumeMounts"].append({"name": "data", "mountPath": "/data"})
    cluster, for_job = (
        kubernetes.cluster_spec(x, IMAGE, 4, "2GB") for x in ("mcfarm", "mcfarm-job")
    )
    for file, kind, name, spec, note in (
        ("cluster.yaml", "DaskCluster", "mcfarm", cluster, CLUSTER),
        (
            "job.yaml",
            "DaskJob",
            "mcfarm-job",
            {"job": {"spec": runner}, "cluster": {"spec": for_job}},
            JOB,
        ),
    ):
        about = {"apiVersion": "kubernetes.dask.org/v1", "kind": kind, "metadata": {"name": name}}
        body = yaml.safe_dump(
            about | {"spec": spec}, sort_keys=False, default_flow_style=None, width=96
        )
        yield file, HEAD.format(name=name, file=file) + note + body


if __name__ == "__main__":
    for file, text in manifests():
        (Path(__file__).parents[1] / "deploy" / "kubernetes" / file).write_text(text)
