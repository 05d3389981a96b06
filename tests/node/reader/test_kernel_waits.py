from types import SimpleNamespace

import pytest

from shoal._reader import kernel_waits
from shoal_protocol.formats import Cid

A, B, C, D = (Cid.of(name) for name in (b"a", b"b", b"c", b"d"))


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(kernel_waits, "time", clock)
    return clock


def time_out(waits, clock, cid):
    began = clock.now
    clock.now += (timeout := waits.timeout_for(cid, began))
    waits.on_timeout(cid, began)
    return timeout


def test_the_kernels_second_try_hardly_waits_but_other_blocks_do(clock):
    waits = kernel_waits.KernelWaits(30)
    assert [time_out(waits, clock, A) for _ in range(3)] == [30, 0.05, 0.05]
    assert waits.timeout_for(B, clock.now) == waits.timeout_for(A, clock.now + 1) == 30


def test_timeouts_in_a_row_shorten_the_wait_until_a_fetch_or_a_pause(clock):
    waits = kernel_waits.KernelWaits(30)
    assert [time_out(waits, clock, cid) for cid in (A, B, C, D)] == [30, 30, 2, 2]
    waits.on_fetched()
    assert [time_out(waits, clock, cid) for cid in (A, B, C)] == [30, 30, 2]
    assert waits.timeout_for(D, clock.now + 31) == 30


def test_reads_that_time_out_together_count_once(clock):
    waits, clock.now = kernel_waits.KernelWaits(30), 30
    for cid in (A, B, C):
        waits.on_timeout(cid, 0)
    assert waits.timeout_for(D, clock.now) == 30
