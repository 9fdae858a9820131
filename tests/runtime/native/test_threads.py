import subprocess
import sys
import threading

import pytest

from rheoforge.runtime.native.threads import over_ranges, thread_count, together, using_threads


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize(("size", "grain"), [(0, 1), (1, 1), (7, 2), (1000, 16)])
def test_ranges_cover_every_item_once_and_in_order(threads, size, grain):
    with using_threads(threads):
        ranges = over_ranges(range, size, grain)
    assert [item for part in ranges for item in part] == list(range(size))


def test_tasks_run_at_once_and_inherit_the_thread_count():
    meeting = threading.Barrier(3, timeout=60)
    with using_threads(7):
        results = together([lambda: (meeting.wait(), thread_count())] * 3)
    assert sorted(results) == [(0, 7), (1, 7), (2, 7)]


def test_a_failure_on_a_worker_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        together([lambda: 1, lambda: 1 / 0])
    assert together([lambda: 1, lambda: 2]) == [1, 2]


def test_nested_tasks_all_run_at_once():
    meeting = threading.Barrier(9, timeout=60)
    results = together([lambda: together([meeting.wait] * 3)] * 3)
    assert sorted(place for inner in results for place in inner) == list(range(9))


def test_tasks_run_in_a_forked_child_and_after_the_main_thread_has_ended():
    script = """
import os, threading
from rheoforge.runtime.native.threads import together
def meet(): return sum(together([threading.Barrier(3, timeout=60).wait] * 3))
meet()
if not (child := os.fork()):
    os._exit(meet())
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
def late():
    threading.main_thread().join()
    print(sum(together([lambda: 1, lambda: 6])))
threading.Thread(target=late).start()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["3", "7"], done.stderr
