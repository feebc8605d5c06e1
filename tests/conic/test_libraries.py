"""Clarabel and HiGHS as guests: they can be stopped, leave nothing behind, and cannot end our process."""

import gc
import os
import signal
import subprocess
import sys
import textwrap
import threading
import time

import clarabel
import numpy as np
import psutil
import pytest
import scipy.sparse as sp

import irpnm_model as im
from irpnm_backends.form.monitor import Monitor, Stop
from irpnm_backends.inner.conic import libraries, subprocess_call
from irpnm_backends.inner.conic.programme import Programme, linear_cones
from irpnm_backends.inner.conic.subprocess_call import call_in_subprocess

posix = pytest.mark.skipif(sys.platform != "linux", reason="uses signals and resource limits")


def expander(n, seed=0):
    """A bounded linear programme of a few entries in each row, whose factor is nearly full."""
    rng = np.random.default_rng(seed)
    A = sp.csc_array((rng.normal(size=15 * n), (np.arange(15 * n) // 5, rng.integers(n, size=15 * n))))
    return Programme(
        sp.csc_array((n, n)), -A.T @ rng.random(3 * n), A, np.ones(3 * n), linear_cones(0, 3 * n)
    )


def script(text):
    command = [sys.executable, "-c", textwrap.dedent(text)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout.split()


@pytest.fixture
def nothing_left():
    threads, children = threading.active_count(), psutil.Process().children()
    yield
    assert threading.active_count() == threads and psutil.Process().children() == children


@pytest.fixture
def ctrl_c():
    """Arms an interrupt, which comes after this many seconds."""
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    gc.disable()  # Hypothesis has a callback there, in which Python would swallow the interrupt
    yield lambda seconds: signal.setitimer(signal.ITIMER_REAL, seconds)
    gc.enable()
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, before)


def test_a_subprocess_gives_the_same_answers(monkeypatch, nothing_left):
    programme, calls = expander(30), [lambda *a: libraries.by_clarabel(*a, 1e-10), libraries.by_highs]
    here = [call(programme, Monitor()) for call in calls]
    started, popen = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(a) or popen(*a, **k))
    monkeypatch.setattr(libraries, "_IN_PROCESS", libraries._InProcess(0, 1e-12))
    for call, expected in zip(calls, here, strict=True):
        found = call(programme, Monitor())
        assert found.status == "solved"
        np.testing.assert_allclose(found.x, expected.x, atol=1e-9)
    assert len(started) == 2


def test_a_process_that_aborts_gives_no_answer(nothing_left):
    assert call_in_subprocess(os.abort, (), Monitor()) is None


@pytest.mark.parametrize("calls", range(1, 13))
def test_ctrl_c_at_any_moment_of_the_wait_ends_the_subprocess(calls, nothing_left):
    """Python handles a signal as a built-in returns, be that the one that has just taken a lock."""
    left = calls

    def interrupt(frame, event, argument):
        nonlocal left
        left -= event == "c_return" and frame.f_globals["__name__"] in waiting
        if not left:
            raise KeyboardInterrupt

    waiting, monitor = (subprocess.__name__, subprocess_call.__name__), Monitor()
    monitor.tick = lambda: sys.setprofile(interrupt)
    with pytest.raises(KeyboardInterrupt):
        call_in_subprocess(time.sleep, (1000,), monitor)


def test_a_frozen_application_is_not_started_again(monkeypatch):
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    assert call_in_subprocess(os.getpid, (), Monitor()) == os.getpid()


def test_the_deadline_leaves_no_solve_running(nothing_left):
    with pytest.raises(Stop, match="time_limit"):
        libraries.by_clarabel(expander(8000), Monitor(deadline=time.perf_counter() + 1), 1e-10)


@posix
def test_highs_hears_ctrl_c(ctrl_c, monkeypatch, nothing_left):
    """The programme would take it many minutes."""
    monkeypatch.setattr(libraries, "_IN_PROCESS", libraries._InProcess(simplex_seconds=0.05))
    programme = expander(8000)
    with pytest.raises(KeyboardInterrupt):
        ctrl_c(1.0)
        libraries.by_highs(programme, Monitor())


@posix
def test_clarabel_hears_ctrl_c_at_its_next_iteration(ctrl_c, monkeypatch):
    solutions, original = [], clarabel.DefaultSolver

    class Interrupted:
        def __init__(self, *arguments):
            self.solver = original(*arguments)

        def __getattr__(self, name):
            return getattr(self.solver, name)

        def solve(self):
            ctrl_c(0.005)
            solutions.append(self.solver.solve())

    monkeypatch.setattr(clarabel, "DefaultSolver", Interrupted)
    with pytest.raises(KeyboardInterrupt):
        libraries.by_clarabel(expander(1000), Monitor(), 1e-10)
    assert str(solutions[0].status) == "CallbackTerminated"


def test_a_thread_that_outlives_the_main_one():
    printed = script("""
        import threading, numpy as np, irpnm_model as im

        def solve():
            threading.main_thread().join()
            X = im.Variable((3, 3), symmetric=True)
            result = im.minimize(im.trace(X), [X >> np.eye(3), X[0, 1] + X[0, 2] == 1])
            print(result.status, result.history[-1]["inner"])

        threading.Thread(target=solve).start()
    """)
    assert printed == ["optimal", "Clarabel"]


@posix
def test_a_factor_beyond_the_address_space_does_not_end_the_process():
    printed = script(f"""
        import resource, runpy, psutil
        test = runpy.run_path({__file__!r})
        programme, limit = test["expander"](20_000), psutil.Process().memory_info().vms + 2**28
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        print(test["libraries"].by_clarabel(programme, test["Monitor"](), 1e-10).status)
    """)
    assert printed == ["failed"]


def test_a_model_is_solved_through_a_subprocess(monkeypatch, nothing_left):
    monkeypatch.setattr(libraries, "_IN_PROCESS", libraries._InProcess(0))
    x = im.Variable(2)
    result = im.minimize(x[0], [im.norm2(np.array([[1.0, 1], [0, 1]]) @ x) <= 1])
    assert result.history[-1]["inner"] == "Clarabel" and result.fun == pytest.approx(-(2**0.5))
