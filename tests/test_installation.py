"""Installs and notebooks, run outside the checkout as a new user would."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
import urllib.request

import pytest
from support import ROOT, printed

import mcfarm as mc

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", sorted(file.name for file in ROOT.glob("examples/*.ipynb")))
def test_a_notebook_runs_without_a_warning(name, tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(ROOT / "examples" / name, 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    nbformat.write(notebook, tmp_path / name)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not [x.text for x in outputs if x.get("name") == "stderr"]
    shown = json.dumps(outputs)
    assert "<table" in shown
    assert "image/png" in shown or "cluster" in name
    assert "65,536/65,536 paths" in shown or "prices" not in name


def test_the_dashboard_works_with_the_notebooks_extra():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    assert any(name.startswith("bokeh") for name in extras["notebooks"])
    with mc.cluster(workers=1) as client:
        assert client.dashboard_link.startswith("http://127.0.0.1:")
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(client.dashboard_link, timeout=60) as page:
            assert b"Bokeh.safely" in page.read()


def test_the_dockerfiles_commands_and_a_wheel_give_a_working_install(ours):
    """The image's steps run in a new environment, which then takes a wheel in place of that."""
    source = ours.folder / "src"
    ours.run(sys.executable, "-m", "venv", "env")
    env = {"PATH": f"{ours.folder}/env/bin:{os.environ['PATH']}"}
    source.mkdir()
    for verb, text in re.findall(
        r"^(COPY|RUN) (.*)", (ROOT / "deploy/Dockerfile").read_text(), re.M
    ):
        if verb == "RUN":
            ours.run(
                "sh", "-c", text.replace("--no-cache-dir", "--no-compile"), cwd=source, env=env
            )
            continue
        *names, target = shlex.split(text)
        (source / target).mkdir(exist_ok=True)
        for name in names:
            copy = shutil.copytree if (ROOT / name).is_dir() else shutil.copy
            copy(
                ROOT / name,
                source / target,
                **{"dirs_exist_ok": True} if copy is shutil.copytree else {},
            )
    ours.run(
        "python", "-m", "pip", "wheel", "--no-deps", "--wheel-dir=..", ".", cwd=source, env=env
    )
    shutil.rmtree(source)
    (wheel,) = ours.folder.glob("mcfarm-*.whl")
    ours.run("python", "-m", "pip", "install", "--force-reinstall", "--no-deps", wheel, env=env)
    where = ours.run("python", "-c", "import mcfarm; print(mcfarm.__file__)", env=env)
    assert where.out.read_text().startswith(str(ours.folder / "env"))
    ours.run("mcfarm", "init", "job", env=env)
    done = ours.run("mcfarm", "run", "job/job.toml", "--json", "--out", "results", env=env)
    ours_, theirs = printed("run", ours.folder / "job/job.toml"), json.loads(done.out.read_text())
    assert theirs["netting_sets"]["BANK"]["cva"] == pytest.approx(
        ours_["netting_sets"]["BANK"]["cva"]
    )
    assert (ours.folder / "results" / "report.html").exists()


def test_help_imports_nothing_heavy():
    code = "import sys, mcfarm.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numpy", "dask", "pydantic"} & set(loaded.stdout.split())
