"""Finds scenarios and benchmarks, so that adding one takes nothing but its own module."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable
from typing import Any


def registered(package: str, listing: str) -> dict[str, Callable[..., Any]]:
    """The functions that the package's modules name in their `listing`, by command-line name."""
    found = {}
    for entry in pkgutil.iter_modules(importlib.import_module(package).__path__):
        for function in getattr(importlib.import_module(f"{package}.{entry.name}"), listing, ()):
            found[function.__name__.replace("_", "-")] = function
    return found


def summary(function: Callable[..., Any]) -> str:
    return (inspect.getdoc(function) or "").partition("\n")[0]
