"""C kernels on threads: every item once, from any caller, and no harm to the process."""

import subprocess
import sys

import numpy as np
import pytest

from rheoforge.runtime.native.library import load_library
from rheoforge.runtime.native.pool import PerThread, in_ranges, on_threads
from rheoforge.runtime.native.threads import together, using_threads

HEADER = """
#include "kernel.h"
rf_kernel add, meet, many;
struct add { double amount; int64_t fail_from; double *out; };
struct meet { int64_t count, *arrived, *own; };
struct many { double a, b, c, d, e, f, g; int32_t h, i, j, k, l, m, n; double *out; };
int64_t other(double);
struct other { double *out; };
"""
SOURCE = (
    HEADER
    + """
#include <time.h>
int64_t add(int64_t first, int64_t last, const void *arguments) {
    const struct add *a = arguments;
    for (int64_t i = first; i < last; i++) a->out[i] += a->amount;
    return last > a->fail_from ? 1 + (first > a->fail_from ? first : a->fail_from) : 0;
}
int64_t meet(int64_t first, int64_t last, const void *arguments) {
    const struct meet *a = arguments;
    const int64_t place = __atomic_add_fetch(a->arrived, 1, __ATOMIC_SEQ_CST), end = time(0) + 60;
    while (__atomic_load_n(a->arrived, __ATOMIC_SEQ_CST) < a->count) if (time(0) > end) return 1;
    *a->own = place;
    return 0;
}
int64_t many(int64_t first, int64_t last, const void *arguments) {
    const struct many *a = arguments;
    for (int64_t i = first; i < last; i++) a->out[i] = a->a + a->g + a->h + a->n;
    return 0;
}
int64_t other(double x) { return 0; }
"""
)
SCRIPT = f"""
import os, numpy as np
from rheoforge.runtime.native.pool import PerThread, on_threads
from rheoforge.runtime.native.library import load_library
def meeting():
    library, own = load_library("probe", {{"a.c": {SOURCE!r}}}, {HEADER!r}), np.zeros((3, 1), int)
    on_threads(library, "meet", 3, 3, np.zeros(1, int), PerThread(own.__getitem__))
    return int(own.sum())
meeting()
if not (child := os.fork()):
    os._exit(meeting())
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), meeting())
"""


@pytest.fixture(scope="module")
def library():
    return load_library("probe", {"a.c": SOURCE}, HEADER)


def test_callers_on_several_threads_each_cover_their_items_once(library):
    def caller(seed):
        rng = np.random.default_rng(seed)
        for threads, size, grain, fail_from in rng.integers(0, [9, 3000, 200, 6000], (300, 4)):
            out = np.zeros(size + 1)
            with using_threads(int(threads)):
                failed = in_ranges(library, "add", size, grain, 0.5, fail_from, out)
            assert out.tolist() == [0.5] * size + [0]
            assert failed == (1 + fail_from if fail_from < size else 0)

    together([lambda: caller(0), lambda: caller(1), lambda: caller(2)])


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_threads_run_at_once_each_with_its_own_argument(library, threads):
    own = np.zeros((threads, 1), np.int64)
    on_threads(library, "meet", threads, threads, np.zeros(1, np.int64), PerThread(own.__getitem__))
    assert sorted(own.ravel()) == list(range(1, threads + 1))


def test_a_forked_child_gets_threads_of_its_own_and_the_parent_exits_cleanly():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, ["6", "6"]), done.stderr


def test_a_kernel_takes_any_number_of_arguments_of_any_type(library):
    out = np.zeros(100)
    with using_threads(2):
        in_ranges(library, "many", 100, 1, *(2**power for power in range(14)), out)
    assert out.tolist() == [2**0 + 2**6 + 2**7 + 2**13] * 100


def test_wrong_arguments_never_reach_c(library):
    with using_threads(2):
        with pytest.raises(TypeError):
            in_ranges(library, "add", 8, 1, 0.5, 8, np.arange(8))
        with pytest.raises(ValueError):
            in_ranges(library, "add", 8, 1, 0.5, 8)
        with pytest.raises(TypeError):
            in_ranges(library, "other", 8, 1, np.zeros(8))
