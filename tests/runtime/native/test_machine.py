"""The limits that containers and batch queues set, in both versions of control groups."""

import os

import pytest

from rheoforge.runtime.native import machine


@pytest.fixture(autouse=True)
def large_machine_outside_slurm(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: set(range(64)))
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


@pytest.mark.parametrize(
    ("line", "folder", "limit_file", "key"),
    [
        ("0::/job/step", "job", "memory.max", "anon"),
        ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_a_group_above_bounds_both_figures(tmp_path, line, folder, limit_file, key):
    files = {
        "proc/self/cgroup": line,
        f"sys/fs/cgroup/{folder}/{limit_file}": "5000\n",
        f"sys/fs/cgroup/{folder}/memory.stat": f"{key} 1200\n",
        f"sys/fs/cgroup/{folder}/step/{limit_file}": "max\n",
    }
    write(tmp_path, files)
    assert (machine.memory(tmp_path), machine.free_bytes(tmp_path)) == (5000, 3800)


def test_a_container_feels_the_limit_of_a_group_that_it_cannot_see(tmp_path):
    stat = "hierarchical_memory_limit 7000\ntotal_rss 1000\n"
    files = {"proc/self/cgroup": "4:memory:/pod/one", "sys/fs/cgroup/memory/memory.stat": stat}
    write(tmp_path, files)
    assert (machine.memory(tmp_path), machine.free_bytes(tmp_path)) == (7000, 6000)


@pytest.mark.parametrize(
    ("line", "files", "count"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        (
            "3:cpuset:/x\n2:cpu,cpuacct:/docker/unseen",
            {"cpu,cpuacct/cpu.cfs_quota_us": "40000", "cpu,cpuacct/cpu.cfs_period_us": "10000"},
            4,
        ),
    ],
)
def test_a_quota_bounds_the_cores(tmp_path, line, files, count):
    write(tmp_path / "sys/fs/cgroup", files)
    write(tmp_path, {"proc/self/cgroup": line})
    assert machine.core_count(tmp_path) == count


@pytest.mark.parametrize(
    ("variables", "count"),
    [
        ({"CPUS_ON_NODE": "8"}, 8),
        ({"CPUS_ON_NODE": "8", "CPUS_PER_TASK": "2"}, 2),
        ({"CPUS_ON_NODE": "12", "STEP_TASKS_PER_NODE": "4(x2),3"}, 3),
        ({"CPUS_ON_NODE": "many", "CPUS_PER_TASK": ""}, 64),
    ],
)
def test_a_slurm_allocation_bounds_the_cores(tmp_path, monkeypatch, variables, count):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert machine.core_count(tmp_path) == count


@pytest.mark.parametrize(("name", "megabytes"), [("MEM_PER_NODE", 100), ("MEM_PER_CPU", 400)])
def test_a_slurm_allocation_bounds_the_memory(tmp_path, monkeypatch, name, megabytes):
    write(tmp_path, {"proc/self/status": "VmRSS: 10240 kB"})
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    monkeypatch.setenv(f"SLURM_{name}", "100")
    assert machine.memory(tmp_path) == megabytes * 2**20
    assert machine.free_bytes(tmp_path) == (megabytes - 10) * 2**20
