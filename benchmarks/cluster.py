"""What Dask adds to a step: two one-thread workers on loopback, beside this process's threads."""

import time

import numpy as np
from distributed import Client, LocalCluster

import unpaired as up


def step_time(batches, client):
    times = []

    def note(stage, done):
        if stage == "Fitting":
            times.append(time.perf_counter())

    up.fit(batches, epsilon=0.0224, likelihood="independent", client=client, progress=note)
    return 1000 * np.median(np.diff(times))


if __name__ == "__main__":
    options = {"host": "127.0.0.1", "dashboard_address": None, "env": {"NUMBA_NUM_THREADS": "1"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        for points in (10**4, 10**5, 10**6):
            data = up.systems.DoubleGyre().sample(points // 50, 50)
            with Client(cluster) as workers:
                local, remote = step_time(data, None), step_time(data, workers)
            print(f"{points:,} points: {local:.0f} ms a step, {remote:.0f} ms on Dask")
