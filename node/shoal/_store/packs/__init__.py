"""Where the bytes of blocks are kept: in pack files, or in the user's own files."""
