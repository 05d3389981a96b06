"""Following the links between blocks, without knowing where the blocks are kept."""
