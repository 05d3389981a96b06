"""Turning files, folders and streams into blocks, and pinning them."""
