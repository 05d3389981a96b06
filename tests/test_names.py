"""One name has one meaning, across the three packages."""

import ast
from collections import defaultdict

from tests.support.requirements import ROOT


def test_no_two_classes_share_a_name():
    places = defaultdict(list)
    for folder in ("protocol", "node", "simnet"):
        for path in (ROOT / folder).rglob("*.py"):
            for statement in ast.parse(path.read_text()).body:
                if isinstance(statement, ast.ClassDef):
                    places[statement.name].append(str(path.relative_to(ROOT)))
    assert "Node" in places
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}
