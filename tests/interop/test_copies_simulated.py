"""The month of faults, on a small fleet. docs/benchmarks.md has the full one."""

from functools import partial

import pytest

from shoal_protocol.replication.queries import QueryRound
from shoal_simnet._scenarios.copies import copies
from shoal_simnet._sim import simulate

YEAR = 365 * 86_400.0


def month(seed):
    return simulate(partial(copies, machines=12, roots=300), seed, limit=YEAR)


@pytest.mark.parametrize("seed", range(1, 7))
def test_no_deletion_leaves_too_few_copies_and_all_is_repaired(seed):
    outcome = month(seed)
    assert outcome.figures["copies_deleted"] and outcome.figures["repairs"]
    assert list(outcome.targets.values())[:3] == [True] * 3, outcome.figures


def test_the_invariant_fails_if_holders_drop_copies_unconfirmed(monkeypatch):
    monkeypatch.setattr(QueryRound, "confirmations", 100)
    assert month(1).figures["violations"]
