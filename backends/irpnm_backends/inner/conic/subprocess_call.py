"""A call in a process of its own, which is the only way to stop compiled code that does not listen.

A thread cannot be stopped: it keeps its memory and holds up the exit. And a library that runs out of memory
may abort its whole process.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from irpnm_backends.form.monitor import Monitor

T = TypeVar("T")

_POLL = 0.02  # seconds between two looks at the clock
# The parent holds the input open, so its end tells the child that nobody is waiting any more.
_CHILD = """
import os, pickle, sys, threading
sys.path[:], request = pickle.load(sys.stdin.buffer)
reply, sys.stdout = os.fdopen(os.dup(1), "wb"), None
os.dup2(2, 1)
threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
function, arguments = pickle.loads(request)
pickle.dump(function(*arguments), reply)
reply.close()
os._exit(0)
"""


def call_in_subprocess(function: Callable[..., T], arguments: tuple[Any, ...], monitor: Monitor) -> T | None:
    """None if the process dies. Ctrl-C and the deadline kill it.

    Where no Python can be started, the call is made here.
    """
    with tempfile.TemporaryFile() as reply:
        if (child := _started(reply)) is None:
            return function(*arguments)
        assert child.stdin is not None
        try:
            with suppress(OSError):  # it has died already
                pickle.dump((sys.path, pickle.dumps((function, arguments))), child.stdin)
                child.stdin.flush()
            while _running(child):
                monitor.tick()
                time.sleep(_POLL)
        finally:
            child.kill()
            child.wait()
            with suppress(OSError):
                child.stdin.close()
        reply.seek(0)
        try:
            return pickle.load(reply)
        except (EOFError, pickle.UnpicklingError):
            return None


def _running(child: subprocess.Popen[bytes]) -> bool:
    """On POSIX, Ctrl-C within `poll` or a timed `wait` can leave a lock held, and the last `wait` hangs."""
    if sys.platform == "win32":
        return child.poll() is None
    try:
        return os.waitpid(child.pid, os.WNOHANG)[0] == 0
    except ChildProcessError:  # the application reaps its children itself
        return False


def _started(output: Any) -> subprocess.Popen[bytes] | None:
    """A session of its own keeps the terminal's Ctrl-C from it, which is the parent's to act on."""
    if not sys.executable or getattr(sys, "frozen", False):  # the executable would be the application
        return None
    command = [sys.executable, "-P", "-c", _CHILD]
    try:
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=output, stderr=subprocess.DEVNULL, start_new_session=True
        )
    except OSError:
        return None
