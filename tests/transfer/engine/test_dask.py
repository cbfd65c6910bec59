import json
import os
import signal

import numpy as np
import pytest
from distributed import Client, LocalCluster, Status

import unpaired as up
from unpaired import _workers

BATCHES = up.systems.TorusJump().sample(200, 12)
PAPER = {"space": up.Torus(1), "epsilon": 0.01, "likelihood": "independent", "tol": 1e-3}


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_fit_on_two_workers_equals_the_local_one_even_if_one_is_lost(client):
    local, steps = up.fit(BATCHES, **PAPER), []

    def lose_a_worker(stage, done):
        steps.append(stage)
        if steps.count("Fitting") == 5:
            os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)

    for progress in (None, lose_a_worker):
        remote = up.fit(BATCHES, **PAPER, client=client, progress=progress)
        assert remote.objective == pytest.approx(local.objective, abs=1e-6)
        np.testing.assert_allclose(remote.singular_values(), local.singular_values(), atol=1e-4)
    assert steps.count("Fitting") > 10


def test_the_command_takes_a_scheduler(client, cli, tmp_path):
    up.systems.brownian_movie(5, 100, 0.5, walls=True).to_csv(tmp_path / "a.csv")
    words = [
        "fit",
        tmp_path / "a.csv",
        "--epsilon",
        1,
        "--likelihood",
        "independent",
        "--tol",
        0.01,
        "--resamples",
        0,
        "--json",
    ]
    local, remote = (
        json.loads(cli(*words, *more).stdout)
        for more in ([], ["--scheduler", client.scheduler.address])
    )
    assert remote["objective"] == pytest.approx(local["objective"], abs=1e-6)


def test_folds_and_resamples_on_workers_equal_the_local_ones(client):
    client.wait_for_workers(2, timeout=60)
    batches = up.systems.TorusJump(0.1).sample(60, 3)
    local, remote = (up.fit(batches, up.Torus(1), epsilon=0.02, client=c) for c in (None, client))
    np.testing.assert_allclose(remote.selection.score, local.selection.score, atol=1e-5)
    intervals = (
        up.bootstrap(local, batches, resamples=3, client=c).singular_values()
        for c in (None, client)
    )
    np.testing.assert_allclose(*intervals, atol=1e-4)


def test_a_paused_worker_does_not_hold_a_fit_for_ever(client, monkeypatch):
    def set_status(dask_worker, name):
        dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume by itself
        dask_worker.status = Status[name]

    def pause(stage, done):
        if stage == "Fitting":
            client.run(set_status, name="paused", workers=[min(client.nthreads())])

    monkeypatch.setattr(_workers, "_PATIENCE", 2)
    try:
        with pytest.raises(up.InputError, match="paused for lack of memory"):
            up.fit(BATCHES, **PAPER, client=client, progress=pause)
    finally:
        client.run(set_status, name="running")
