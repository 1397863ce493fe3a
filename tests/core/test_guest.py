"""Ctrl-C stops a call, and the process's settings are left as they were."""

import os
import queue
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import ginarjax as gj
from ginarjax._core.compile import executor, threads
from ginarjax._core.numerics import drivers

#: Ctrl-C comes once the first part of the checkpoint is written and the next has been running for a while.
INTERRUPTED = """
import os, signal, sys, threading, time, numpy as np, ginarjax as gj
signal.signal(signal.SIGINT, signal.default_int_handler)
rng = np.random.default_rng(0)
def parts():
    yield rng.poisson(3, (1, 60))
    threading.Timer(4, os.kill, (os.getpid(), signal.SIGINT)).start()
    yield rng.poisson(100, (300, 200))
try:
    gj.fit_batch(parts(), process="inarma", checkpoint=sys.argv[1])
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_stops_the_loops_of_all_threads(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    monkeypatch.setattr(threads, "_SECONDS_TO_STOP", 60)
    interrupt = threading.Barrier(2, lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGINT))
    ends = queue.Queue()

    def count_up(_):
        return drivers.while_loop(lambda count: count < 10**6, lambda count, _: count + 1, np.zeros(1), None)

    def work(_):
        interrupt.wait(60)
        try:
            list(threads.in_parallel(count_up, range(2)))
        except BaseException as error:
            ends.put(type(error).__name__)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            list(threads.in_parallel(work, range(2)))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert [ends.get(timeout=60) for _ in range(2)] == ["Stopped"] * 2


@pytest.mark.exhaustive
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_ends_a_batch_of_hidden_counts_and_keeps_the_finished_part(tmp_path):
    run = subprocess.run([sys.executable, "-c", INTERRUPTED, tmp_path], capture_output=True, text=True, timeout=120)
    assert (run.stdout, len(list(tmp_path.glob("part-*")))) == ("stopped\n", 1)


@pytest.fixture
def blas_limits():
    """Gives every BLAS library two threads, and returns the function that reads their limits."""
    blas = ThreadpoolController().select(user_api="blas")
    original = [library.num_threads for library in blas.lib_controllers]

    def set_limits(limits):
        # Leaving the empty block lets other threads set limits again, as in a process that has set none.
        with blas.select(user_api=[]).limit():
            for library, limit in zip(blas.lib_controllers, limits, strict=True):
                library.set_num_threads(limit)

    set_limits([2] * len(original))
    yield lambda: {library.num_threads for library in blas.lib_controllers}
    set_limits(original)


def test_the_last_call_to_end_lifts_the_limit_that_the_first_set(blas_limits):
    before = blas_limits()
    block = executor.stepwise()
    with ThreadPoolExecutor(1) as other:
        with executor.stepwise():
            other.submit(block.__enter__).result()
            assert 1 in blas_limits() or not before
        other.submit(block.__exit__, None, None, None).result()
    assert blas_limits() == before


def test_a_compilation_that_outlasts_its_call_holds_no_limit(blas_limits):
    before = blas_limits()
    meet = threading.Barrier(2, timeout=60)
    with executor.stepwise():
        executor.in_background(lambda: (meet.wait(), meet.wait()))
        meet.wait()
    after = blas_limits()
    meet.wait()
    assert after == before


@pytest.mark.exhaustive
def test_six_threads_leave_the_settings_as_they_were(blas_limits, rng):
    y = rng.poisson(4, 80)
    models = [{}, {"order": 2}, {"innovation": "negative_binomial"}]
    models += [{"process": process} for process in ("ingarch", "dcinar", "nonlinar")]
    before = (blas_limits(), dict(os.environ), np.geterr())
    settings = dict(jax.config.values)
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda options: gj.fit(y, **options).forecast(3), models))
    assert (blas_limits(), dict(os.environ), np.geterr()) == before
    assert settings.items() <= jax.config.values.items()
