"""Reading wrk's summary."""

import json

import pytest

from shoal_simnet import ClusterError
from shoal_simnet._bench.wrk import parse_summary


def output(**changes):
    summary = {"requests": 10, "microseconds": 2_000_000, "bytes": 43_000, "errors": 0, **changes}
    return f"Running 2s test @ http://127.0.0.1:1\nRequests/sec: 5.00\n{json.dumps(summary)}\n"


def test_a_good_run_gives_its_answers_and_seconds():
    assert parse_summary(output(), 4096) == (10, 2.0)


@pytest.mark.parametrize("fault", [{"errors": 1}, {"bytes": 3000}, {"requests": 0}])
def test_errors_short_bodies_and_silence_are_never_a_rate(fault):
    with pytest.raises(ClusterError, match="wrk saw"):
        parse_summary(output(**fault), 4096)
