"""What clusters do to a job, done with real processes."""

import json
import os
import shutil
import signal
import sys

import cloudpickle
import pytest
import xarray as xr
from distributed import Client
from processes import alive, family, finished, free_port, kill, result_of, until
from support import CASES, ROOT, printed

import mcfarm as mc

pytestmark = pytest.mark.slow

JOB = CASES / "book_100" / "job.toml"
RUN = ("run", JOB, "--paths", 150_000, "--block-size", 1024)
CUBE = ("scenarios", JOB, "--paths", 400_000, "--block-size", 512, "--variables", "numeraire")


@pytest.fixture(scope="module")
def expected():
    return printed(*RUN)


class Run:
    def __init__(self, ours, request):
        self.ours, self.request = ours, request
        self.command = ("mcfarm", *RUN, "--json", "--out", ours.folder / "out")

    def done(self):
        return len(list(self.ours.folder.glob("out.checkpoint/*/0*")))

    def check(self, process, resumed):
        assert result_of(process) == self.request.getfixturevalue("expected")
        assert ("Resumed" in process.err.read_text()) == resumed


class Store(Run):
    def __init__(self, ours, request):
        self.ours, self.command = ours, ("mcfarm", *CUBE, "--json", "--out", ours.folder / "out")

    def done(self):
        return len(list(self.ours.folder.glob("out/path/c/[0-9]*")))

    def check(self, process, resumed):
        assert (result_of(process)["blocks_computed"] < 782) == resumed
        cube = mc.read_job(JOB, paths=400_000).simulation.dataset(variables=["numeraire"])
        assert (xr.open_zarr(self.ours.folder / "out").numeraire.data == cube.numeraire.data).all()


@pytest.fixture(params=[Run, Store])
def job(request, ours):
    return request.param(ours, request)


def test_workers_that_are_killed_and_workers_that_join_late(ours, job):
    ours.scheduler()
    client = ours.start(*job.command, "--scheduler", ours.file)
    first = ours.worker()
    until(job.done)
    kill(first)
    second, before = ours.worker(), job.done()
    until(lambda: job.done() > before)
    ours.worker()
    kill(second)
    assert client.poll() is None
    job.check(client, resumed=False)


def test_a_client_that_is_killed(ours, job):
    client = ours.start(*job.command)
    until(job.done)
    kill(client)
    assert not (ours.folder / "out" / "zarr.json").exists()
    job.check(ours.start(*job.command, "--workers", 2), resumed=True)


def test_a_scheduler_that_is_killed(ours, job):
    scheduler, worker = ours.scheduler(), ours.worker()
    client = ours.start(*job.command, "--scheduler", ours.file)
    until(job.done)
    kill(scheduler)
    assert "connection to the scheduler was lost" in finished(client, 1).err.read_text()
    kill(worker)
    job.check(ours.start(*job.command), resumed=True)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_closes_the_cluster_that_we_started(ours, request, stop):
    job = Run(ours, request)
    client = ours.start(*job.command, "--workers", 2, "--paths", 10**6)
    until(job.done)
    members = family(client)
    # A terminal sends Ctrl-C to the whole group.
    (os.killpg if stop == signal.SIGINT else os.kill)(client.pid, stop)
    assert "Stopped" in finished(client, 130).err.read_text()
    until(lambda: not alive(members), 20)


task_count = lambda dask_scheduler: len(dask_scheduler.tasks)  # noqa: E731  # pickled by value


def test_ctrl_c_cancels_our_tasks_on_someone_elses_cluster(ours, request):
    ours.scheduler(), ours.worker()
    job = Run(ours, request)
    client = ours.start(*job.command, "--scheduler", ours.file, "--paths", 10**6)
    until(job.done)
    client.send_signal(signal.SIGINT)
    finished(client, 130)
    with Client(scheduler_file=str(ours.file)) as other:
        until(lambda: not other.run_on_scheduler(task_count), 20)
        assert other.submit(abs, -1).result() == 1


def test_no_worker_and_other_code_give_clear_errors(ours):
    changed = shutil.copytree(ROOT / "mcfarm", ours.folder / "other" / "mcfarm")
    (changed / "errors.py").write_text((changed / "errors.py").read_text() + "# changed\n")
    other = {"PYTHONPATH": changed.parent}
    command = "mcfarm", "run", CASES / "swap" / "job.toml", "--scheduler", ours.file
    scheduler = ours.scheduler()
    assert "no worker for 2 s" in ours.run(*command, "--wait", 2, code=1).err.read_text()
    client = ours.start(*command)
    with Client(scheduler_file=str(ours.file)) as other_client:
        until(lambda: other_client.run_on_scheduler(task_count))
    ours.worker(env=other)
    assert "A worker has mcfarm 0.1.0+" in finished(client, 1).err.read_text()
    assert "The worker at tcp://127.0.0.1" in ours.run(*command, code=1).err.read_text()
    kill(scheduler)
    (changed / "__init__.py").write_text("raise ModuleNotFoundError('No module named mcfarm')")
    ours.scheduler(env=other)
    assert "The scheduler cannot import" in ours.run(*command, code=1).err.read_text()


def pause(dask_worker):
    from distributed import Status

    dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume by itself
    dask_worker.status = Status.paused


def hold_a_task(dask_worker):
    """Pause as a block arrives. dask's stealing would leave that block here for ever."""
    compute = dask_worker.stream_handlers["compute-task"]

    def paused_first(**message):
        if "block" in str(message["key"]):
            pause(dask_worker)
        compute(**message)

    dask_worker.stream_handlers["compute-task"] = paused_first


@pytest.fixture
def farm(ours):
    """A scheduler with two workers, by address, and a client that is not dask's default."""
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    scheduler, workers = ours.scheduler(), {x.pid: x for x in (ours.worker(), ours.worker())}
    with Client(scheduler_file=str(ours.file), set_as_default=False) as client:
        client.wait_for_workers(2)
        yield scheduler, {x: workers[pid] for x, pid in client.run(os.getpid).items()}, client


SMALL = ("mcfarm", "run", CASES / "swap" / "job.toml", "--paths", 2048, "--block-size", 256)


def test_paused_workers_count_as_absent(ours, farm):
    _, (first, second), client = farm
    client.run(hold_a_task, workers=[first])
    done = ours.start(*SMALL, "--json", "--scheduler", ours.file, "--wait", 10)
    assert result_of(done) == printed(*SMALL[1:])
    assert client.scheduler_info()["workers"][first]["status"] == "paused"
    client.run(pause, workers=[second])
    said = ours.run(*SMALL, "--scheduler", ours.file, "--wait", 17, code=1).err.read_text()
    assert all(x in said for x in ("waits for up to 17 s", "paused for 17 s", "more memory"))


def test_frozen_workers_and_a_frozen_scheduler_do_not_hang_a_job(ours, farm):
    scheduler, workers, _ = farm
    for worker in workers.values():
        worker.suspend()
    command = *SMALL, "--scheduler", ours.file, "--wait", 2
    assert "1 more have not answered" in ours.run(*command, code=1).err.read_text()
    for worker in workers.values():
        worker.resume()
    job = Run(ours, None)
    client = ours.start(*job.command, *command[-4:], "--paths", 10**6)
    until(job.done)
    scheduler.suspend()
    assert "The scheduler has not answered" in finished(client, 1).err.read_text()
    scheduler.resume()


def test_a_frozen_worker_that_holds_results_is_not_waited_for_in_silence(ours):
    ours.scheduler(env={"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "None"})
    job, first, _ = Run(ours, None), ours.worker(), ours.worker()
    client = ours.start(*job.command, "--scheduler", ours.file, "--wait", 10, "--paths", 60_000)
    until(lambda: job.done() > 8)
    first.suspend()
    assert "has not answered for 10 s" in finished(client, 1).err.read_text()


def test_a_worker_that_rounds_differently_is_named_even_if_it_joins_late(ours):
    ours.scheduler()
    alike, command = ours.worker(), (*SMALL, "--json", "--scheduler", ours.file)
    assert result_of(ours.start(*command))["warnings"] == []
    kill(alike)
    client = ours.start(*command)
    with Client(scheduler_file=str(ours.file), set_as_default=False) as other:
        until(lambda: other.run_on_scheduler(task_count))
        ours.worker(env={"NUMBA_CPU_NAME": "generic"})
        (warning,) = result_of(client)["warnings"]
        (address,) = other.nthreads()
    assert f"The processor of the worker at {address} (generic) gives other bits" in warning


def test_a_store_on_a_disk_that_really_fills(ours):
    """A small tmpfs, in a mount namespace of our own, is filled, made read-only, and then grown."""
    if ours.start("unshare", "--mount", "true").wait():
        pytest.skip("mount namespaces are not allowed here")
    script = """
        mkdir disk && mount -t tmpfs -o size=8m none disk
        "$@" --out disk/store; echo $?
        mount -o remount,ro disk; "$@" --out disk/store; echo $?
        mount -o remount,rw,size=64m disk; "$@" --out disk/store --json && cp -r disk/store copy
    """
    done = ours.run(
        "unshare", "--mount", "bash", "-c", script, "-", "mcfarm", *CUBE, "--paths", 20_480
    )
    full, unwritable, about = done.out.read_text().splitlines()
    assert (full, unwritable, 20 < json.loads(about)["blocks_computed"] < 30) == ("1", "1", True)
    assert all(x in done.err.read_text() for x in ("No space left", "Read-only"))
    cube = mc.read_job(JOB, paths=20_480).simulation.dataset()
    assert (mc.open_scenarios(ours.folder / "copy").numeraire.data == cube.numeraire.data).all()


def test_a_store_on_s3(ours):
    import s3fs

    port = free_port()
    server = ours.start("moto_server", "--host", "127.0.0.1", "--port", port)
    until(lambda: "Running on" in server.err.read_text())
    options = {"key": "test", "secret": "not-a-secret", "endpoint_url": f"http://127.0.0.1:{port}"}
    options["client_kwargs"] = {"region_name": "eu-west-1"}
    bucket = s3fs.S3FileSystem(**options)
    bucket.mkdir("bucket")
    bucket.pipe_file("bucket/theirs/file", b"x")
    simulation = mc.read_job(JOB, paths=1000, block_size=300).simulation

    def write(url, **changes):
        return mc.write_scenarios(simulation.replace(**changes), url, storage_options=options)

    with mc.cluster(workers=1):
        assert write("s3://bucket/store").blocks_computed == 4
        bucket.rm_file("bucket/store/numeraire/c/0/1")
        assert write("s3://bucket/store", paths=1500).blocks_computed == 2
    stored = xr.open_zarr("s3://bucket/store", storage_options=options)
    assert (
        stored.numeraire.data == simulation.replace(paths=1500).numeraire(simulation.grid).data
    ).all()
    assert b"not-a-secret" not in bucket.cat_file("bucket/store/zarr.json")
    for url, message in (
        ("s3://bucket/theirs", "not a store"),
        ("s3://absent/store", "Cannot use"),
    ):
        with pytest.raises(mc.InputError, match=message):
            write(url)
