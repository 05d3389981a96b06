import pytest

from shoal._config.load import KINDS
from shoal._config.spelling import suggestion
from tests.support.command import shoal

COMMANDS = ["add", "get", "cat", "car", "ls", "id", "gc", "pin", "key", "stat", "status", "daemon"]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("gte", "get"),
        ("sl", "ls"),
        ("cta", "cat"),
        ("cra", "car"),
        ("pon", "pin"),
        ("gt", "get"),
        ("lss", "ls"),
        ("GET", "get"),
        ("stauts", "status"),
        ("deamonn", "daemon"),
    ],
)
def test_one_slip_in_a_command_is_recognised(typed, meant):
    assert suggestion(typed, COMMANDS) == f" Did you mean {meant!r}?"


def test_every_swap_of_neighbours_in_a_setting_is_recognised():
    for name in KINDS:
        for at in range(len(name) - 1):
            typed = name[:at] + name[at + 1] + name[at] + name[at + 2 :]
            assert repr(name) in suggestion(typed, KINDS), typed


@pytest.mark.parametrize("typed", ["", "frobnicate", "xyz"])
def test_nothing_is_suggested_for_what_resembles_nothing(typed):
    assert suggestion(typed, COMMANDS) == ""


@pytest.mark.parametrize(("words", "meant"), [("gte", "get"), ("key sl", "ls"), ("key mr", "rm")])
def test_the_command_suggests_at_every_level(tmp_path, words, meant):
    assert f"Did you mean {meant!r}?" in shoal(tmp_path, *words.split(), code=2).err
