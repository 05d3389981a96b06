"""Keeps the fuzz targets working, and gives each parser a short seeded run without atheris."""

import random

import pytest

from tests.fuzz.targets import TARGETS

MUTATIONS = 200


def mutated(data, chance):
    for _ in range(chance.randint(1, 3)):
        start, source = chance.randint(0, len(data)), chance.randint(0, len(data))
        new = chance.choice([b"", b"\0", b"\xff", chance.randbytes(1), data[source : source + 8]])
        data = data[:start] + new + data[start + chance.choice([0, 1, 1, 1, 4, len(data)]) :]
    return data


@pytest.mark.parametrize("name", TARGETS)
def test_a_parser_takes_its_seeds_and_raises_only_its_declared_error(name):
    target, chance = TARGETS[name], random.Random(name)
    for seed in target.seeds:
        target.parse(seed)
    for _ in range(MUTATIONS):
        target(mutated(chance.choice(target.seeds), chance))
