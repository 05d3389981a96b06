"""Kubo's RPC API, /api/v0, for the programs that are written against it.

- `server` routes a request, once `access` has let it in.
- `endpoint` declares a command's arguments and options, and `request` reads them.
- `reply` writes the answer, and `notation` spells values as Kubo does.
- `commands` has the handlers, which translate to and from the operations.
"""
