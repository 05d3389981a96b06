"""Finds scenarios and benchmark rows, so that a new one needs only its own module."""

import importlib
import pkgutil
from collections.abc import Callable
from typing import Any


def discover(package: str, list_name: str) -> dict[str, Callable[..., Any]]:
    """The functions that the package's modules list in `list_name`, by command-line name."""
    found = {}
    for entry in pkgutil.iter_modules(importlib.import_module(package).__path__):
        for function in getattr(importlib.import_module(f"{package}.{entry.name}"), list_name, ()):
            found[function.__name__.replace("_", "-")] = function
    return found
