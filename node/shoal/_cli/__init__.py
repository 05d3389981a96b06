"""The `shoal` command.

Start-up time counts. A command that a daemon answers loads click, json and socket, and no
event loop, HTTP library or cryptography; all else is imported by the function that needs it.
"""
