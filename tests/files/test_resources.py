"""Full disks, killed writers and limits on memory."""

import os
import subprocess
import sys

import pytest

from tdlb_framework.checks import limits
from tdlb_framework.files.access import atomic_write

linux = pytest.mark.skipif(sys.platform != "linux", reason="sets the limits of a Linux process")
GIB = 2**30


def python(code, folder):
    command = [sys.executable, "-c", code]
    return subprocess.Popen(
        command, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


@linux
def test_a_full_disk_and_a_ulimit_each_give_one_line(tmp_path):
    (tmp_path / "j.nc").write_text("old")
    code = """
import resource, numpy as np, psutil, tdlb_framework as tdlb
from tdlb_framework.checks.limits import require_memory
junction = tdlb.Junction(np.ones((100, 100)), {"L": np.eye(100)})
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
try: tdlb.save_junction(junction, "j.nc", overwrite=True)
except OSError as error: print(error)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**27,) * 2)
try: require_memory(2**28, "the job", "ask for less")
except MemoryError as error: print(error)
"""
    with python(code, tmp_path) as process:
        disk, memory = process.communicate()[0].splitlines()
    assert process.returncode == 0
    assert disk.startswith("cannot write j.nc: File too large; free some space")
    assert "0.1 GiB is available under ulimit -v" in memory
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_draft_is_cleared_once_its_writer_is_dead_and_not_before(tmp_path):
    code = """
from tdlb_framework.files.access import atomic_write
with atomic_write("a.nc", True) as draft:
    draft.write_text("half")
    print(draft, flush=True)
    input()
"""

    def write():
        with atomic_write(tmp_path / "a.nc", True) as draft:
            draft.write_text("whole")

    with python(code, tmp_path) as process:
        draft = process.stdout.readline().strip()
        os.utime(draft, (0, 0))
        write()
        assert os.path.exists(draft)
        process.kill()
    write()
    assert os.listdir(tmp_path) == ["a.nc"]


def test_another_machines_draft_is_cleared_only_when_old(tmp_path):
    fresh, old = (tmp_path / f".00000000-99999999-{digit * 12}.draft.nc" for digit in "12")
    mine = tmp_path / ".notes.draft.nc"
    for file in (fresh, old, mine):
        file.write_text("half")
    for file in (old, mine):
        os.utime(file, (0, 0))
    with atomic_write(tmp_path / "a.nc", False) as draft:
        draft.write_text("whole")
    assert (fresh.exists(), old.exists(), mine.exists()) == (True, False, True)


@linux
@pytest.mark.parametrize(
    ("line", "mount", "limit", "usage", "cache", "unlimited"),
    [
        ("0::", "", "memory.max", "memory.current", "inactive_file", "max"),
        ("4:memory:", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes",
         "total_inactive_file", 2**63 - 4096),
    ],
)  # fmt: skip
def test_memory_is_limited_by_the_tightest_group_above(
    tmp_path, monkeypatch, line, mount, limit, usage, cache, unlimited
):
    (tmp_path / "cgroup").write_text(f"1:cpu:/\n{line}/job/step\n")
    for group, most in {"job": GIB, "job/step": unlimited}.items():
        folder = tmp_path / mount / group
        folder.mkdir(parents=True)
        (folder / limit).write_text(f"{most}\n")
        (folder / usage).write_text(f"{GIB}\n")
        (folder / "memory.stat").write_text(f"anon 1\n{cache} {GIB // 10}\n")
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    limits.require_memory(0.09 * GIB, "the job", "ask for less")
    with pytest.raises(MemoryError, match=r"0\.1 GiB is available under the limit of this job"):
        limits.require_memory(0.2 * GIB, "the job", "ask for less")
