"""All that a user can ask of a node, each declared once. `operation.py` says how.

A door is a way in for users: the command, the Python classes, the control port or the gateway.

The command imports the declarations, and must start quickly. So their modules load nothing heavy
at the top: the node's types come in under TYPE_CHECKING, and a handler imports what else it needs.
"""
