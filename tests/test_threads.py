import os
import sys
import time

import psutil
import pytest
import torch

from adjust_torch.threads import run_in_threads, without_spinning


@pytest.fixture
def two_threads(monkeypatch):
    for name in ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT"):
        monkeypatch.delenv(name, raising=False)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_every_task_runs_once_and_an_error_reaches_the_caller(two_threads):
    done = []
    run_in_threads(done.append, 50)
    assert sorted(done) == list(range(50))
    with pytest.raises(ZeroDivisionError):
        run_in_threads(lambda index: 1 / (index - 7), 50)


@pytest.mark.skipif(sys.platform != "linux", reason="only GNU OpenMP is curbed")
def test_sleeping_threads_outnumber_the_processors_until_the_block_ends(two_threads, monkeypatch):
    def threads():
        return {thread.id for thread in psutil.Process().threads()}

    before = threads()
    with without_spinning():
        added = threads() - before
    # One of them only starts the others, and is not OpenMP's.
    assert torch.get_num_threads() + len(added) - 1 > len(os.sched_getaffinity(0))
    for _ in range(1000):
        if not added & threads():
            break
        time.sleep(0.01)
    assert not added & threads()

    monkeypatch.setenv("OMP_WAIT_POLICY", "active")
    with without_spinning():
        assert threads() <= before
