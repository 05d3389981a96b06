"""The memory that a node's transfers share."""


class MemoryBudget:
    """Covers read-ahead, send queues and stream windows.

    Nobody waits for the budget, so it cannot deadlock: each user works with a small fixed
    minimum, and takes from here only what makes it faster.
    """

    def __init__(self, total_bytes: int) -> None:
        self.total = total_bytes
        self.used = 0

    @property
    def free(self) -> int:
        return max(0, self.total - self.used)

    def try_take(self, size: int) -> bool:
        if size > self.free:
            return False
        self.used += size
        return True

    def take(self, size: int) -> None:
        """Count memory that is in use already, even if that overdraws the budget."""
        self.used += size

    def give_back(self, size: int) -> None:
        self.used -= size
