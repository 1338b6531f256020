"""What a job may add to its workers' pods on Kubernetes, so that they can use a store."""

import re
from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import Any

from mcfarm.core import checks
from mcfarm.core.files import Document
from mcfarm.errors import InputError

KEYS = "/etc/mcfarm/tls"

_OF_THE_CLUSTER = ("image", "namespace", "context")
_OF_THE_POD = ("env", "secrets", "volumes", "service_account", "run_as_user")
_OF_THE_MOUNT = ("mountPath", "subPath", "readOnly")
_SOURCES = (
    *("persistentVolumeClaim", "nfs", "hostPath", "csi", "secret", "configMap"),
    *("projected", "emptyDir", "ephemeral"),
)
_VOLUME = '{ mountPath = "/data", persistentVolumeClaim = { claimName = "scenarios" } }'
# A job may not set the operator's variables, or those that keep the cluster encrypted.
_RESERVED = re.compile(r"DASK_(SCHEDULER_ADDRESS|WORKER_NAME|DISTRIBUTED__COMM__(TLS|REQUIRE).*)")


def check(options: Mapping[str, object]) -> None:
    """Refuse options that Kubernetes would refuse only after the job had waited for its workers."""
    for key in options:
        checks.choice("option", key, (*_OF_THE_CLUSTER, *_OF_THE_POD))
    if "image" not in options:
        raise InputError("options.image is missing. Build one from deploy/Dockerfile.")
    extend({"containers": [{"env": [], "volumeMounts": []}], "volumes": []}, options)


def extend(pod: Document, options: Mapping[str, object]) -> None:
    """Add the options to a pod's spec."""
    (container,) = pod["containers"]
    for name, value in _of_kind(options, "env", dict, '{ AWS_REGION = "eu-west-1" }').items():
        container["env"].append({"name": _variable(name), "value": _value(name, value)})
    if secrets := _of_kind(options, "secrets", list, '["s3-keys"]'):
        container["envFrom"] = [{"secretRef": {"name": _name("secrets", x)}} for x in secrets]
    taken = [KEYS]
    for n, given in enumerate(_of_kind(options, "volumes", list, f"[{_VOLUME}]")):
        mount, source = _volume(given)
        if (path := str(PurePosixPath(given["mountPath"]))) in taken:
            raise InputError(f"options.volumes: {path} is in use. Choose another mountPath.")
        taken.append(path)
        container["volumeMounts"].append({"name": f"volume-{n}", **mount})
        pod["volumes"].append({"name": f"volume-{n}", **source})
    if "service_account" in options:
        pod["serviceAccountName"] = _name("service_account", options["service_account"])
        pod.pop("automountServiceAccountToken", None)  # the account's own setting decides
    if "run_as_user" in options:
        user = checks.whole("options.run_as_user", options["run_as_user"], least=1, most=2**31 - 1)
        pod.setdefault("securityContext", {})["runAsUser"] = user


def _of_kind(options: Mapping[str, object], name: str, kind: type, example: str) -> Any:
    given = options.get(name, kind())
    given = list(given) if isinstance(given, tuple) else given
    return checks.instance(f"options.{name}", given, kind, f"like {example}")


def _name(option: str, value: object) -> str:
    if not (isinstance(value, str) and re.fullmatch(r"[a-z\d]([-.a-z\d]*[a-z\d])?", value, re.A)):
        raise InputError(
            f"options.{option}: {checks.brief(value)} is not a name in Kubernetes. Give that of an "
            "object in the namespace, in lower case, digits, - and dots."
        )
    return value


def _variable(name: object) -> str:
    if not (isinstance(name, str) and re.fullmatch(r"[-._a-zA-Z][-.\w]*", name, re.A)):
        raise InputError(f"options.env: {name!r} is not a variable's name. Use letters and _.")
    if _RESERVED.fullmatch(name.upper()):
        raise InputError(f"options.env: mcfarm sets {name} itself. Leave it out.")
    return name


def _value(name: str, value: object) -> str:
    checks.instance(f"options.env.{name}", value, str | int | float, "text or a number")
    text = str(value).lower() if isinstance(value, bool) else str(value)
    return text.replace("$", "$$")  # or Kubernetes would expand $(NAME)


def _volume(given: Mapping[str, object]) -> tuple[dict[str, object], dict[str, object]]:
    """Split one entry into Kubernetes' VolumeMount and the source of its Volume."""
    checks.instance("Each of options.volumes", given, dict, f"like {_VOLUME}")
    for key in given:
        checks.choice("key of options.volumes", key, (*_OF_THE_MOUNT, *_SOURCES))
    source = {key: x for key, x in given.items() if key in _SOURCES}
    path = given.get("mountPath")
    one_source = [type(x) for x in source.values()] == [dict]
    if not (one_source and isinstance(path, str) and path.startswith("/")):
        raise InputError(
            f"options.volumes: each needs an absolute mountPath and one source, as in {_VOLUME}."
        )
    checks.flag("options.volumes: readOnly", given.get("readOnly", False))
    return {key: x for key, x in given.items() if key in _OF_THE_MOUNT}, source
