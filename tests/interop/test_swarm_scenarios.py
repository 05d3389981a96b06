"""The swarm scenarios at small sizes. docs/benchmarks.md has them at full size."""

import pytest

from shoal_simnet._scenarios import homes, swarm
from shoal_simnet._sim import simulate

MIB = 1024 * 1024


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        (swarm.flash_crowd, {"receivers": 6, "size": 192 * MIB}),
        (swarm.many_sources, {"size": 128 * MIB}),
        (swarm.churn, {"receivers": 8, "size": 32 * MIB}),
        (swarm.churn, {"receivers": 8, "size": 32 * MIB, "silently": True}),
        (swarm.long_fat_link, {"size": 128 * MIB}),
        (swarm.liars, {"receivers": 8, "size": 16 * MIB, "percent": 50}),
        (homes.homes, {"receivers": 4, "symmetric": 1, "size": 24 * MIB}),
    ],
)
def test_a_scenario_meets_its_targets(scenario, options):
    outcome = simulate(lambda sim: scenario(sim, **options))
    assert [target for target, met in outcome.targets.items() if not met] == [], outcome.figures
