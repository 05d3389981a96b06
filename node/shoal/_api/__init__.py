"""The classes that `shoal` exports."""
