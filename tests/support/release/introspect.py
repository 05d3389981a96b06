"""Prints facts about the public names and the commands of the Shoal that its Python has.

It runs in each release's own environment, so it imports nothing from the tests.
"""

import ast
import importlib
import inspect
import json
import re
from importlib.metadata import distribution

import click

MODULES = ("shoal", "shoal.errors", "shoal.fsspec", "shoal_simnet", "shoal_simnet.pytest_plugin")


def name_facts(module):
    for name in module.__all__:
        label, value = f"{module.__name__}.{name}", getattr(module, name)
        yield label, "public"
        if inspect.isclass(value):
            yield from class_facts(label, value)
        elif inspect.isfunction(value):
            yield from function_facts(label, value)


def class_facts(label, cls):
    for base in cls.__mro__[1:]:
        if not is_ours(base) or base.__module__ in MODULES:
            yield f"{label} extends {base.__name__}", True
    if issubclass(cls, Exception):
        yield f"{label} has the code", getattr(cls, "code", None)
    for name in sorted(set().union(*map(members_of, filter(is_ours, cls.__mro__)))):
        if not name.startswith("_") or name.endswith("__"):
            member = inspect.getattr_static(cls, name, None)
            is_method = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
            yield f"{label}.{name}", "method" if is_method else "attribute"
            if is_method:
                yield from function_facts(f"{label}.{name}", getattr(cls, name))


def members_of(cls):
    """Its methods, properties and fields, and the attributes that its methods set."""
    nodes = ast.walk(ast.parse(inspect.getsource(cls)))
    stored = (n for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store))
    defined = (name for name, v in vars(cls).items() if callable(v) or not name.startswith("_"))
    attributes = {node.attr for node in stored if ast.unparse(node.value) == "self"}
    return {*defined, *inspect.get_annotations(cls), *attributes}


def is_ours(cls):
    return cls.__module__.startswith("shoal")


def function_facts(label, function):
    yield f"{label} is async", inspect.iscoroutinefunction(function)
    required = []
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{label} takes {each.kind.description} arguments", True
        elif each.name != "self":
            if each.kind is not each.POSITIONAL_ONLY:
                yield f"{label}({each.name}) by keyword", True
            if each.kind is not each.KEYWORD_ONLY:
                yield f"{label}({each.name}) position", position
            if each.default is each.empty:
                required.append(each.name)
            else:
                yield f"{label}({each.name}) default", re.sub(r" at 0x\w+", "", repr(each.default))
    yield f"{label} requires", required


def command_facts(label, command):
    is_group, context = isinstance(command, click.Group), click.Context(command)
    yield f"`{label}`", "group" if is_group else "command"
    required, position = [], 0
    for each in command.params:
        if isinstance(each, click.Argument):
            names = [f"argument {(position := position + 1)}"]
        else:
            names = [*each.opts, *each.secondary_opts]
        required += names[:1] * each.required
        for name in names:
            yield from option_facts(f"`{label}` {name}", each)
    yield f"`{label}` requires", required
    for name in command.list_commands(context) if is_group else ():
        yield from command_facts(f"{label} {name}", command.get_command(context, name))


def option_facts(label, option):
    yield label, "flag" if getattr(option, "is_flag", False) else "value"
    if option.multiple or option.nargs == -1:
        yield f"{label} may be repeated", True
    if isinstance(option.default, int | float | str):
        yield f"{label} default", option.default
    for choice in getattr(option.type, "choices", ()):
        yield f"{label} takes {choice}", True


def command_behind(script):
    """The click command that a console script would run."""
    started = []
    click.Command.main = lambda command, *args, **options: started.append(command)
    script.load()()
    return started[0]


def all_facts():
    for module in MODULES:
        yield from name_facts(importlib.import_module(module))
    for entry in distribution("shoal").entry_points:
        yield f"entry point {entry.name} of {entry.group}", bool(entry.load())
        if entry.group == "console_scripts":
            yield from command_facts(entry.name, command_behind(entry))


if __name__ == "__main__":
    print(json.dumps(dict(all_facts())), flush=True)
