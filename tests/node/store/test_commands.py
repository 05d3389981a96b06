"""What the commands that keep and check content say, and how they exit."""

from shoal_protocol.formats import dagcbor
from tests.support import foreign
from tests.support.command import shoal, shoal_json
from tests.support.foreign import LEAF, archive, block


def test_a_car_without_roots_is_cached(folder):
    done = shoal(folder, "car", "import", "-", input=archive([], [LEAF]))
    assert "names no root" in done.err
    assert shoal(folder, "cat", LEAF.cid).stdout == LEAF.data


def test_go_cars_sample_is_exported_byte_for_byte(folder, vectors):
    sample = vectors / "car/sample-v1.car"
    root = shoal(folder, "car", "import", sample).out
    assert shoal(folder, "car", "export", root).stdout == sample.read_bytes()


def test_a_car_with_unreadable_links_is_not_said_to_be_cut_short(folder):
    root = block(dagcbor.encode(LEAF.cid), foreign.PRIVATE_CODEC)
    done = shoal(folder, "car", "import", "-", input=archive([root.cid], [root, LEAF]), code=2)
    assert "cannot read the links of codec 0x300001" in done.err
    assert "cut short" not in done.err


def test_a_pin_is_removed_by_its_name_unless_that_is_ambiguous(folder):
    leaves = [block(b"%d" % number) for number in range(3)]
    shoal(folder, "car", "import", "-", input=archive([leaf.cid for leaf in leaves], leaves))
    first, second, unnamed = (str(leaf.cid) for leaf in leaves)
    for cid in (first, second):
        shoal(folder, "pin", "add", cid, "--name", "my/backup")
    assert f"{first}, {second}" in shoal(folder, "pin", "rm", "my/backup", code=2).err
    assert "no pin is named ''" in shoal(folder, "pin", "rm", "", code=2).err
    shoal(folder, "pin", "rm", first)
    assert shoal(folder, "pin", "rm", "my/backup").out == second
    assert [pin["cid"] for pin in shoal_json(folder, "pin", "ls")["pins"]] == [unnamed]
