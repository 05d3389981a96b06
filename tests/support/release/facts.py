"""Facts about an installation, as a flat dict from a description to a value, and their comparison.

A later version may add facts, and may neither drop nor change one. None stands for a value that
was not seen, such as the type of a JSON field that was null.
"""

_JSON_TYPES = {int: "number", float: "number", str: "text", bool: "boolean"}


def broken(before, after):
    """A sentence for each fact that no longer holds."""
    found = []
    for fact, was in before.items():
        if fact not in after:
            found.append(f"{fact}: gone")
        elif fact.endswith(" requires"):  # Requiring less breaks no caller.
            found += [f"{fact}: {name} too" for name in after[fact] if name not in was]
        elif None not in (was, after[fact]) and was != after[fact]:
            found.append(f"{fact}: was {was!r}, is {after[fact]!r}")
    return found


def json_facts(label, value):
    """Every key of a document, with its type."""
    facts = {label: None if value is None else _JSON_TYPES.get(type(value), type(value).__name__)}
    if isinstance(value, list):
        for item in value:
            facts |= json_facts(f"{label}[]", item)
    elif isinstance(value, dict):
        for key, item in value.items():
            facts |= json_facts(f"{label}.{'PEER' if key.startswith('12D3Koo') else key}", item)
    return facts
