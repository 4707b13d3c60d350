"""Studies on Dask, and studies that stop. The cluster listens on loopback alone."""

import functools
import os
import signal

import dask
import distributed
import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

import jaxspec
from jaxspec import Status, study
from tests.internals.probes import before_each_chunk

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")

ESTIMATORS = {
    "ME": functools.partial(jaxspec.baselines.max_entropy, max_order=4),
    "own": lambda y: jnp.array([1.0, -0.1]) / y.std(),
}
RUNS = 96
run = functools.partial(study.run, "ar4", samples=50, runs=RUNS, chunk=8, grid=33, progress=False)


def table(results):
    return np.array([list(scores) for scores in results.values()])


@functools.cache
def expected():
    return table(run(ESTIMATORS))


@pytest.fixture(scope="module")
def cluster():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        distributed.LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
    ):
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster, set_as_default=False) as client:
        yield client


def with_workers(client, count):
    client.cluster.scale(count)
    client.wait_for_workers(count)


def test_a_study_says_that_it_has_no_workers_and_goes_on_when_one_joins(client, monkeypatch):
    submit = client.submit

    def submit_and_start_a_worker(*args, **kwargs):
        client.cluster.scale(1)
        return submit(*args, **kwargs)

    monkeypatch.setattr(client, "submit", submit_and_start_a_worker)
    with pytest.warns(RuntimeWarning, match="no workers"):
        assert_allclose(table(run(ESTIMATORS, client=client)), expected())
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    sockets = [x for process in processes for x in process.net_connections()]
    assert {x.laddr.ip for x in sockets if x.status == "LISTEN"} == {"127.0.0.1"}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("setattr(jaxspec, '__version__', {!r})", "jaxspec"),
        ("setattr(jax, '__version__', {!r})", "jax"),
        ("jax.config.update('jax_default_prng_impl', {!r})", "jax_default_prng_impl"),
    ],
)
def test_a_worker_that_differs_is_named_before_the_start(client, change, cause):
    with_workers(client, 1)
    own = {"jaxspec": jaxspec.__version__, "jax": jax.__version__}.get(cause, "threefry2x32")
    client.run(exec, "import jax, jaxspec; " + change.format("rbg"), {})
    try:
        with pytest.raises(
            RuntimeError, match=f"the worker at .* it has {cause} rbg.*against {own}"
        ):
            run(ESTIMATORS, client=client.cluster.scheduler_address)
    finally:
        client.run(exec, "import jax, jaxspec; " + change.format(own), {})


def test_a_worker_that_joins_later_is_checked_too(client, monkeypatch):
    with_workers(client, 1)
    submit, submitted = client.submit, []

    def partitionable(value):
        client.run(lambda: jax.config.update("jax_threefry_partitionable", value))

    def submit_then_change(*args, **kwargs):
        if len(submitted) == 6:
            client.gather(submitted)  # a worker that joins is never in the middle of a chunk
            partitionable(False)
        submitted.append(submit(*args, **kwargs))
        return submitted[-1]

    monkeypatch.setattr(client, "submit", submit_then_change)
    with pytest.raises(RuntimeError, match=r"joined later.*partitionable False") as caught:
        run(ESTIMATORS, client=client)
    partitionable(True)
    done = caught.value.results["ME"].status != Status.NOT_RUN
    assert 0 < done.sum() < RUNS
    assert_allclose(table(caught.value.results)[..., done], expected()[..., done])


@pytest.mark.slow
def test_a_lost_worker_costs_nothing(client, monkeypatch):
    with_workers(client, 2)
    submit, (victim, pid) = client.submit, next(iter(client.run(os.getpid).items()))

    def submit_then_end_a_worker(*args, **kwargs):
        future = submit(*args, **kwargs)
        if args[-1] == RUNS // 2:
            os.kill(pid, signal.SIGKILL)
        return future

    monkeypatch.setattr(client, "submit", submit_then_end_a_worker)
    assert_allclose(table(run(ESTIMATORS, client=client)), expected())
    assert victim not in client.nthreads()


@pytest.mark.slow
def test_a_chunk_that_keeps_ending_its_worker_costs_only_its_own_runs(client, monkeypatch):
    with_workers(client, 2)
    submit, sent = client.submit, []

    def submit_a_fatal_last_chunk(*args, **kwargs):
        if args[-1] < RUNS - 8:
            sent.append(submit(*args, **kwargs))
            return sent[-1]
        client.gather(sent)
        return submit(os._exit, 1, **kwargs)

    monkeypatch.setattr(client, "submit", submit_a_fatal_last_chunk)
    with pytest.warns(RuntimeWarning) as caught:
        results = run(ESTIMATORS, client=client)
    assert any("NOT_RUN" in str(x.message) for x in caught)
    done = results["ME"].status != Status.NOT_RUN
    assert list(done) == [True] * (RUNS - 8) + [False] * 8
    assert_allclose(table(results)[..., done], expected()[..., done])


def test_an_interrupted_study_keeps_its_finished_runs(monkeypatch):
    whole = expected()

    def interrupt(start, _):
        if start == RUNS - 8:
            raise KeyboardInterrupt

    before_each_chunk(monkeypatch, interrupt)
    monkeypatch.setattr(study.local, "cores", lambda: 1)
    with pytest.raises(KeyboardInterrupt, match="runs were done") as caught:
        run(ESTIMATORS)
    done = ~caught.value.results["ME"].failed
    assert RUNS / 2 < done.sum() < RUNS
    assert_allclose(table(caught.value.results)[..., done], whole[..., done])
