"""Files written in each released format still open whole. Never regenerate those in stored/."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from cases import relative_error

import tdlb_framework as tdlb

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("name", ["junction_1.nc", "result_1.nc"])
def test_a_junction_of_format_1_loads(name):
    junction = tdlb.load_junction(STORED / name)
    assert np.array_equal(junction.hamiltonian, [[0.3, 1j], [-1j, 0]])
    assert np.array_equal(junction.gamma["R"], np.diag([0, 0.25]))
    assert np.array_equal(junction.positions, [[0, 0], [1, 0]])
    assert (junction.leads, junction.spin_degeneracy) == (("L", "R"), 1)


def test_the_study_inside_a_result_of_format_1_gives_that_result_again(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    old = xr.load_dataset(tmp_path / "result_1.nc")
    (tmp_path / "study.toml").write_text(old.attrs["study"])
    for arguments in (["run", "study.toml", "-o", "new.nc"], ["export", "result_1.nc"]):
        subprocess.run(
            [sys.executable, "-m", "tdlb_framework", *arguments], cwd=tmp_path, check=True
        )
    new = xr.load_dataset(tmp_path / "new.nc")
    for name in ("dc_current", "harmonics"):
        assert relative_error(new[name], old[name]) < 2e-6
        assert (tmp_path / f"result_1_{name}.csv").exists()
