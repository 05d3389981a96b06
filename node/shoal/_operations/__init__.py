"""All that a user can ask of a node, each written once.

An operation takes JSON values by keyword and gives a JSON object. The control port exposes
the table; the commands, the dashboard and the Python API only call it and present the result.
"""
