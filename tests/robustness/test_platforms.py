"""Streams, system calls and control groups as other machines have them."""

import ctypes
import io
import os
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import irpnm_model as im
from irpnm_atoms import memory
from irpnm_atoms.console import printable
from irpnm_model.solving import progress


def closed_stream():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("stream", [None, SimpleNamespace(write=len), closed_stream()])
def test_a_stderr_that_is_no_file(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0.0)
    x, lam = im.Variable(2), im.Parameter()
    path = im.Problem(im.sum_squares(x - 3) / 2 + lam * im.norm1(x)).path(lam, [2, 1])
    np.testing.assert_allclose(path[1].x, 2)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_everything_prints_on_a_narrow_console(encoding, regression, monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    (A, b), x, lam = regression, im.Variable(8, name="β"), im.Parameter(value=1.0, name="λ")
    problem = im.Problem(im.studentt(A @ x - b) + lam * im.norm1(x), [im.diff(x) <= 1])
    result, check, own = (
        problem.solve(verbose=True),
        problem.check(),
        im.penalty_atom(lambda u: abs(u), name="ρ"),
    )
    print(
        problem, problem.objective, problem.constraints, problem.variables, im.dct(4), problem.path(lam, [1])
    )
    print(
        result,
        result.message,
        problem.explain(),
        check,
        check.clauses,
        check.theorem,
        own,
        im.check_atom(own),
    )
    with pytest.warns(im.ConvergenceWarning):
        print(im.minimize(-im.sum(x), verbose=True).message)
    with pytest.raises(im.ModelError) as refusal:
        im.huber(x, M=x)
    print(refusal.value, flush=True)
    written = stream.buffer.getvalue().decode(encoding)
    assert "lambda" in written and "norm1(beta)" in written and "psi" in written and "\\u" not in written


@pytest.mark.parametrize(("encoding", "shown"), [("utf-8", "‖Aᵀxᵢ‖² ≤ ν"), ("cp1252", "||A^Tx_i||² <= nu")])
def test_only_what_cannot_be_encoded_is_spelled_out(encoding, shown, monkeypatch):
    monkeypatch.setattr(sys, "stdout", SimpleNamespace(encoding=encoding))
    assert printable("‖Aᵀxᵢ‖² ≤ ν") == shown


def test_a_platform_without_sysconf(monkeypatch):
    def installed(kilobytes):
        kilobytes._obj.value = 2**20
        return 1

    monkeypatch.delattr(ctypes, "windll", raising=False)
    monkeypatch.setattr(os, "sysconf", lambda name: -1, raising=False)
    assert memory.physical_bytes() is None
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setattr(memory, "cgroup_limits", lambda root: [2**30])
    assert memory.machine_bytes.__wrapped__() == 2**30
    kernel = SimpleNamespace(GetPhysicallyInstalledSystemMemory=installed)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel), raising=False)
    assert memory.physical_bytes() == 2**30


LAYOUTS = {
    "a step within a job": {
        "proc/self/cgroup": "0::/jobs/7/step",
        "sys/fs/cgroup/jobs/7/step/memory.max": "max",
        "sys/fs/cgroup/jobs/7/memory.max": "1000",
        "sys/fs/cgroup/jobs/8/memory.max": "10",
        "sys/fs/cgroup/jobs/memory.max": "5000",
    },
    "the first version": {
        "proc/self/cgroup": "5:cpu:/other\n4:hugetlb,memory:/a/b\n0::/",
        "sys/fs/cgroup/memory/a/b/memory.limit_in_bytes": "1000",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712",
    },
    "a container that mounts its own group": {
        "proc/self/cgroup": "4:memory:/pod/inner",
        "proc/self/mountinfo": "1 0 8:1 / / rw - ext4 d rw\n9 1 0:5 /pod /groups rw - cgroup none rw,memory",
        "groups/inner/memory.limit_in_bytes": "1000",
        "groups/memory.limit_in_bytes": "2000",
    },
    "no word of the process's group": {"sys/fs/cgroup/memory.max": "1000"},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_limit_of_nested_control_groups(layout, tmp_path):
    assert not list(memory.cgroup_limits(tmp_path))
    for name, text in LAYOUTS[layout].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert min(memory.cgroup_limits(tmp_path)) == 1000
