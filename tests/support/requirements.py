"""What pyproject.toml allows, and what constraints.txt has the tests run on."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]


def declared_requirements(*, extras=False):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    optional = project["optional-dependencies"].values() if extras else ()
    return [*project["dependencies"], *(text for extra in optional for text in extra)]


def pinned_versions():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = (line.split("==") for line in lines if not line.startswith("#"))
    return {canonicalize_name(name): version for name, version in pins}


def oldest_allowed():
    """Each dependency, pinned to its lower bound."""
    pins = []
    for requirement in map(Requirement, declared_requirements()):
        [version] = [bound.version for bound in requirement.specifier if bound.operator == ">="]
        pins.append(f"{requirement.name}=={version}")
    return pins
