"""The `tdlb` command, as a user meets it."""

import csv
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image
from typer.testing import CliRunner

from tdlb_framework.cli import app
from tdlb_framework.hooks import registry

COMMAND = [sys.executable, "-m", "tdlb_framework"]
PLUGIN = '''
import os, time, warnings
import xarray as xr
import tdlb_framework as tdlb

def probe(sim, times, step: int):
    """The DC current, with mishaps on request."""
    if step == 3 and os.path.exists("signal"):
        os.kill(os.getpid(), int(open("signal").read()))
    if step == 3 and os.path.exists("fail"):
        raise ValueError("no luck")
    if step == 3 and os.path.exists("warn"):
        warnings.warn("rough", tdlb.AccuracyWarning)
    while step == 3 and os.path.exists("wait"):
        time.sleep(0.05)
    with open("log", "a") as log:
        log.write(str(step))
    return 1 * sim.measure("dc_current")

@tdlb.hookimpl
def tdlb_observables():
    return {"probe": probe}
'''
STUDY = """
junction = { hamiltonian = 0.2, gamma = { L = 0.5, R = 0.5 } }
simulation.beta = 10
bias.L = "n / 10"
measure.probe.step = "n"
sweep.n = { start = 1, stop = 5, step = 1 }
"""
RUN = ["run", "probe.toml", "--plugin", "mine.py"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(registry, "_registry", None)
    Path("mine.py").write_text(PLUGIN)
    Path("probe.toml").write_text(STUDY)


def tdlb(*arguments, status=0):
    done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done.output


def steps():
    done = Path("log").read_text()
    Path("log").unlink()
    return done


def test_the_starter_study_runs_plots_and_exports():
    tdlb("init")
    assert tdlb("run", "study.toml") == ""
    result = xr.load_dataset("study.nc")
    assert dict(result["current"].sizes) == {"V": 3, "time": 401, "lead": 2}
    tdlb("plot", "study.nc")
    assert np.asarray(Image.open("study.png")).std() > 0
    tdlb("export", "study.nc")
    with open("study_current.csv") as stream:
        head, *rows = csv.reader(stream)
    assert head == ["V", "time", "lead", "current"]
    assert [float(row[3]) for row in rows] == result["current"].values.ravel().tolist()
    V, time, lead, current = rows[1001]
    assert result["current"].sel(V=float(V), time=float(time), lead=lead) == float(current)


def test_nothing_is_overwritten_unasked():
    tdlb(*RUN)
    assert steps() == "12345"
    for arguments in (["init"], RUN, ["plot", "probe.nc"], ["export", "probe.nc"]):
        target = Path("old.png")
        target.write_text("precious")
        option = [] if arguments == ["init"] else ["-o"]
        assert "--overwrite" in tdlb(*arguments, *option, str(target), status=1)
        assert target.read_text() == "precious"
        assert not Path("log").exists()
        tdlb(*arguments, *option, str(target), "--overwrite")
        assert target.read_bytes() != b"precious"
        Path("log").unlink(missing_ok=True)
    assert "is an input" in tdlb(*RUN, "-o", "probe.toml", "--overwrite", status=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.toml"], "absent.toml: no such file"),
        (["run", "probe.toml"], "probe.toml: measure.probe: unknown observable 'probe'"),
        ([*RUN, "-o", "absent/result.nc"], "the folder absent does not exist"),
        ([*RUN, "-o", "result.csv"], "tdlb export"),
        (["run", "probe.toml", "--plugin", "probe.toml"], "probe.toml: SyntaxError"),
        (["plot", "probe.toml"], "probe.toml is not a tdlb result"),
    ],
)
def test_an_error_is_one_line_and_leaves_nothing_behind(arguments, message):
    (line,) = tdlb(*arguments, status=1).splitlines()
    assert line.startswith("error: ") and message in line
    assert sorted(os.listdir()) == ["mine.py", "probe.toml"]


def test_plugins_are_listed_with_arguments_and_origin():
    assert "probe" not in tdlb("plugins")
    listing = tdlb("plugins", "--plugin", "mine.py")
    assert "mine.py\n  probe(times, step)\n      The DC current" in listing
    assert "Waveforms from tdlb_plugins.waveforms" in listing
    assert "harmonic(amplitude, omega, offset=0" in listing


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_stopped_run_resumes_to_the_same_result(number, status):
    tdlb(*RUN, "-o", "undisturbed.nc")
    assert steps() == "12345"
    Path("signal").write_text(str(int(number)))
    stopped = subprocess.run(
        [*COMMAND, *RUN], capture_output=True, text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )  # fmt: skip
    assert (stopped.returncode, steps(), Path("probe.nc").exists()) == (status, "12", False)
    assert "Traceback" not in stopped.stderr
    Path("signal").unlink()
    tdlb(*RUN)
    assert steps() == "345"
    results = (xr.load_dataset(name) for name in ("probe.nc", "undisturbed.nc"))
    xr.testing.assert_allclose(*results, rtol=1e-12, atol=0)


@pytest.mark.filterwarnings("always::RuntimeWarning", "always::tdlb_framework.AccuracyWarning")
def test_failures_and_warnings_are_shown_and_stored():
    Path("fail").touch()
    assert "n=3: measure.probe: no luck" in tdlb(*RUN, status=1)
    result = xr.load_dataset("probe.nc")
    assert result["probe"].isnull().any("lead").values.tolist() == [
        False,
        False,
        True,
        False,
        False,
    ]
    assert "no luck" in result.failures and steps() == "1245"
    Path("fail").rename("warn")
    assert tdlb(*RUN, "--overwrite") == "warning: rough (at n=3)\n"
    assert steps() == "3"
    assert xr.load_dataset("probe.nc").warnings == "AccuracyWarning at n=3: rough"


@pytest.mark.filterwarnings("always::RuntimeWarning")
def test_an_edited_plugin_file_starts_the_study_afresh():
    Path("fail").touch()
    tdlb(*RUN, status=1)
    before = xr.load_dataset("probe.nc")["probe"]
    Path("mine.py").write_text(PLUGIN.replace("return 1 *", "return 2 *"))
    tdlb(*RUN, "--overwrite", status=1)
    xr.testing.assert_equal(xr.load_dataset("probe.nc")["probe"], 2 * before)


def test_long_work_shows_progress_on_a_terminal():
    import pty

    Path("wait").touch()
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [*COMMAND, *RUN], stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as run:
        os.close(theirs)
        shown = b""
        try:
            while b"2/5" not in shown:
                shown += os.read(ours, 4096)
        finally:
            Path("wait").unlink()
    os.close(ours)
    assert run.returncode == 0


def test_help_imports_nothing_slow():
    code = "import sys, tdlb_framework.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "pydantic", "distributed", "kwant", "h5py"} & set(loaded)
