"""The limits that containers and batch queues set, in both versions of control groups."""

import pytest

from rheoforge.runtime.native import machine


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
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (machine.memory(tmp_path), machine.free_bytes(tmp_path)) == (5000, 3800)
