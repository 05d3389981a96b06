"""The DHT's scenarios, at small sizes."""

import pytest

from shoal_simnet._scenarios import dht
from shoal_simnet._sim import simulate


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        (dht.dht_lookups, {"nodes": 100, "lookups": 30}),
        (dht.dht_false_contacts, {"nodes": 80, "lookups": 25}),
        (dht.dht_churn, {"nodes": 24, "hours": 1, "percent": 50, "keys": 4}),
        (dht.dht_republish, {"nodes": 100, "keys": 3000}),
    ],
    ids=lambda value: getattr(value, "__name__", "small"),
)
def test_it_meets_its_targets(scenario, options):
    outcome = simulate(lambda sim: scenario(sim, **options))
    assert outcome.targets
    assert all(outcome.targets.values()), outcome.figures


def test_a_seed_replays_exactly():
    def run():
        return simulate(lambda sim: dht.dht_lookups(sim, nodes=40, lookups=10), seed=7)

    assert run() == run()
