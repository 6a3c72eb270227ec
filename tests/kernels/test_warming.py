import subprocess
import sys
import threading

import pytest

from napari_gmm_restore.kernels import warming


@pytest.fixture
def started(monkeypatch):
    """Pretend that nothing is cached, and list the processes that are started."""
    processes, start = [], subprocess.Popen
    monkeypatch.setattr(warming, "is_compiled", lambda: False)
    monkeypatch.setattr(warming, "_ONE_HELPER", threading.Lock())
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: processes.append(start(*a, **k)) or processes[-1]
    )
    return processes


def test_one_helper_is_started_and_ends_with_the_job(started):
    with pytest.raises(KeyboardInterrupt), warming.compiling_beside(2), warming.compiling_beside(2):
        raise KeyboardInterrupt
    (helper,) = started
    assert helper.returncode


@pytest.mark.parametrize(
    ("workers", "program"), [(1, sys.executable), (2, "/opt/viewer"), (2, "/gone/python"), (2, "")]
)
def test_a_job_runs_without_a_helper(started, monkeypatch, workers, program):
    monkeypatch.setattr(sys, "executable", program)
    with warming.compiling_beside(workers):
        assert not started
