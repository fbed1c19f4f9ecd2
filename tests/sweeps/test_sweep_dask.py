"""Sweeps on a real cluster of worker processes, on loopback."""

import os
import signal
import subprocess
import sys
import warnings

import numpy as np
import pytest
import threadpoolctl
import xarray as xr
from cases import random_junction

import tdlb_framework as tdlb
from tdlb_framework.hooks import registry
from tdlb_framework.model.junction import parts

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    import dask

    threads = {"OMP_NUM_THREADS": 2, "OPENBLAS_NUM_THREADS": 2}
    settings = {
        "distributed.scheduler.allowed-failures": 0,
        "distributed.nanny.pre-spawn-environ": threads,
    }
    with (
        pytest.MonkeyPatch.context() as patch,
        dask.config.set(settings),
    ):
        for name in threads:  # Dask sets these in this process too
            patch.setenv(name, "2")
        cluster = distributed.LocalCluster(
            n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path_factory.mktemp("dask"), silence_logs=50,
        )  # fmt: skip
        with cluster, distributed.Client(cluster, set_as_default=False) as client:
            yield client


def pump_function(junction):
    def pump(phi):
        left = tdlb.waveform("biharmonic", a1=0.5, a2=0.5, omega=1.0, phase=phi)
        return tdlb.Simulation(junction, {"L": left}, beta=10).measure("pump_current")

    return pump


PHASES = {"phi": np.linspace(0, 3, 40)}


def test_a_worker_diagonalises_once_and_uses_one_blas_thread(client):
    junction = random_junction(0)
    pump = pump_function(junction)

    def function(phi):
        blas = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
        current = pump(phi)
        stamp = vars(parts(junction).device.modes).setdefault("stamp", phi)
        return {"current": current, "pid": os.getpid(), "stamp": stamp, "blas": blas}

    result = tdlb.sweep(function, PHASES, client)
    xr.testing.assert_allclose(result["current"], tdlb.sweep(pump, PHASES), rtol=1e-12, atol=0)
    assert os.getpid() not in result["pid"]
    assert len(set(result["stamp"].values)) == len(set(result["pid"].values))
    assert (result["blas"] == 1).all()


def test_registered_plugins_travel_and_a_new_version_replaces_the_old(client, monkeypatch):
    def function(t):
        return tdlb.waveform("slope")(np.array(t))

    for slope in (2.0, 3.0):
        monkeypatch.setattr(registry, "_registry", None)

        class Plugin:
            @tdlb.hookimpl
            def tdlb_waveforms(self, slope=slope):
                return {"slope": lambda: lambda t: slope * t}

        tdlb.register(Plugin())
        assert tdlb.sweep(function, {"t": [1.0, 2.0]}, client).values.tolist() == [slope, 2 * slope]


def test_failures_and_warnings_come_back_with_their_points(client):
    def function(x):
        if x % 10 == 5:
            warnings.warn("past the band edge", tdlb.WideBandWarning, stacklevel=1)
        return 1 / x

    with pytest.warns(RuntimeWarning, match="x=0: Zero"), pytest.warns(tdlb.WideBandWarning):
        result = tdlb.sweep(function, {"x": range(30)}, client)
    np.testing.assert_array_equal(result, [np.nan, *(1 / np.arange(1, 30))])
    assert result.attrs["warnings"] == "WideBandWarning at x=5; x=15; x=25: past the band edge"
    with pytest.raises(ZeroDivisionError):
        tdlb.sweep(lambda x: x / 0, {"x": [1, 2]}, client)


def test_a_sweep_begun_here_is_finished_there(client, tmp_path):
    def function(x):
        return os.getpid()

    tdlb.sweep(function, {"x": range(3)}, store=tmp_path)
    result = tdlb.sweep(function, {"x": range(6)}, client, tmp_path)
    assert (result == os.getpid()).values.tolist() == [True] * 3 + [False] * 3
    xr.testing.assert_identical(tdlb.sweep(function, {"x": range(6)}, store=tmp_path), result)


def test_the_command_sends_a_study_and_its_plugin_file_to_the_scheduler(client, tmp_path):
    (tmp_path / "helper.py").write_text("import os\ndef pid(): return os.getpid()\n")
    (tmp_path / "mine.py").write_text(
        "import helper, xarray, tdlb_framework as tdlb\n"
        "@tdlb.hookimpl\n"
        "def tdlb_observables():\n"
        "    return {'pid': lambda sim, times: xarray.DataArray(helper.pid())}\n"
    )
    (tmp_path / "study.toml").write_text(
        'junction = { hamiltonian = "level", gamma = { L = 0.5, R = 0.5 } }\n'
        'simulation.beta = 10\nbias.L = "V"\nmeasure = { dc_current = {}, pid = {} }\n'
        "sweep = { V = [0.5, 1.0], level = [0.0, 0.3] }\n"
    )
    command = ["run", "study.toml", "--plugin", "mine.py", "--scheduler", client.scheduler.address]
    subprocess.run([sys.executable, "-m", "tdlb_framework", *command], cwd=tmp_path, check=True)
    result = xr.load_dataset(tmp_path / "study.nc")
    assert set(result["pid"].values.ravel()) <= set(client.run(os.getpid).values())
    sim = tdlb.Simulation(tdlb.Junction(0.3, {"L": 0.5, "R": 0.5}), {"L": 0.5}, beta=10)
    np.testing.assert_allclose(result["dc_current"][0, 1], sim.measure("dc_current"), rtol=1e-12)


def test_killed_workers_cost_only_the_point_that_always_kills(client, tmp_path):
    pump, once = pump_function(random_junction(0)), tmp_path / "once"
    phases = {"phi": np.arange(12.0)}
    once.touch()

    def function(phi):
        if phi == 3 and once.exists():
            once.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        if phi == 9:
            os.kill(os.getpid(), signal.SIGKILL)
        return pump(phi)

    with pytest.warns(RuntimeWarning, match=r"1 of 12 points failed[\s\S]*phi=9.0: KilledWorker"):
        result = tdlb.sweep(function, phases, client)
    assert not once.exists()
    expected = tdlb.sweep(pump, phases)
    xr.testing.assert_allclose(result, expected.where(expected.phi != 9), rtol=1e-12, atol=0)
