"""The `shoal` command.

Start-up time counts. A command that a daemon answers loads click, json, socket and its
operation's declaration. It loads no event loop, HTTP library or cryptography; those are imported by
the functions that need them.
"""
