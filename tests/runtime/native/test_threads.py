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


def test_a_failure_on_a_worker_reaches_the_caller_and_the_worker_lives_on():
    with pytest.raises(ZeroDivisionError):
        together([lambda: 1, lambda: 1 / 0])
    assert together([lambda: 1, lambda: 2]) == [1, 2]
