"""The memory that a node's transfers share."""


class MemoryBudget:
    """Covers blocks on their way in, read ahead, or on their way out.

    Nobody waits for the budget, so it cannot deadlock: each user works with a small fixed
    minimum, and takes from here only what makes it faster.
    """

    def __init__(self, total_bytes: int) -> None:
        self.total = total_bytes
        self.used = 0
        self.sharers = 0

    @property
    def free(self) -> int:
        return max(0, self.total - self.used)

    def take(self, size: int) -> None:
        """Count memory that is in use already, even if that overdraws the budget."""
        self.used += size

    def give_back(self, size: int) -> None:
        self.used -= size
