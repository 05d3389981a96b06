"""Pins: their log, their expiry, and the reference counts that follow from them."""
