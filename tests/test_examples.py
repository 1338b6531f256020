"""The demo, the deployment script and the code in the docs, run as users run them."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import xarray as xr
from distributed import Client
from support import ROOT, command, hull_white

import mcfarm as mc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.S) for page in PAGES}


def run(script, folder):
    done = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_the_pricing_example_needs_no_market_data(tmp_path):
    done = run(ROOT / "examples" / "prices.py", tmp_path)
    assert "an illustrative curve" in done.stdout
    assert done.stderr.count("1,000,000/1,000,000 paths") == 3


@pytest.mark.parametrize("page", [page for page, blocks in CODE.items() if blocks])
def test_the_code_of_a_page_runs(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(CODE[page]))
    run(script, ROOT)


def test_the_tutorial_shows_its_files_and_what_its_commands_print(tmp_path, monkeypatch):
    page, folder = (ROOT / "docs" / "tutorial.md").read_text(), tmp_path / "job"
    shutil.copytree(ROOT / "examples" / "tutorial", folder)
    monkeypatch.chdir(folder)
    known = "".join(file.read_text() for file in folder.iterdir())
    for line in re.findall(r"^mcfarm (.*)", "".join(re.findall("```sh(.*?)```", page, re.S)), re.M):
        done = command(*shlex.split(line))
        assert (done.exit_code, "Warning" in done.stderr) == (0, False), done.stderr
        known += done.stdout
    assert "beyond noise" not in done.stdout
    for block in re.findall(r"```(?:toml|text)\n(.*?)```", page, re.S):
        assert " ".join(block.split()) in " ".join(known.split())


def test_the_readmes_links_lead_to_files_and_headings():
    """The site's build checks those of the manual."""
    for name, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", PAGES[0].read_text()):
        assert (ROOT / name).exists()
        titles = re.findall("^#+ (.*)", (ROOT / name).read_text(), re.M) if anchor else [""]
        assert anchor in (re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles)


@pytest.mark.slow
def test_the_loopback_cluster_prices_and_stops(tmp_path):
    simulation = mc.Simulation(hull_white(), [5], paths=5000, block_size=1000)
    expected, file = mc.price(simulation, mc.ZeroBond(4.2)), tmp_path / "scheduler.json"
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = [ROOT / "deploy" / "loopback-cluster.sh", file, "2"]
    script = psutil.Popen(command, env=os.environ | {"PATH": path}, cwd=tmp_path)
    try:
        with Client(scheduler_file=str(file), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            xr.testing.assert_identical(mc.price(simulation, mc.ZeroBond(4.2)), expected)
            processes = script.children(recursive=True)
            sockets = [each for process in processes for each in process.net_connections()]
            assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
    finally:
        script.terminate()
        script.wait(60)
    _, alive = psutil.wait_procs(processes, timeout=10)
    assert not [process for process in alive if process.status() != psutil.STATUS_ZOMBIE]


@pytest.mark.parametrize("name", sorted(file.name for file in ROOT.glob("examples/*.ipynb")))
def test_a_notebook_is_saved_with_its_outputs_and_is_small(name):
    text = (ROOT / "examples" / name).read_text("utf-8")
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert sum(bool(cell["outputs"]) for cell in cells) > len(cells) / 2
    assert len(text) < 250_000
