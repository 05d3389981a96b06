"""The memory that a node's transfers share."""


class MemoryBudget:
    """Counts the memory of blocks that are being received, read ahead or sent.

    Nobody waits for the budget, so it cannot deadlock. Each user can work with a small fixed
    minimum, and takes more from the budget only to go faster.
    """

    def __init__(self, total_bytes: int) -> None:
        self.total = total_bytes
        self.used = 0
        self.share_count = 0

    @property
    def free(self) -> int:
        return max(0, self.total - self.used)

    def take(self, size: int) -> None:
        """Count memory that is in use already, even if that overdraws the budget."""
        self.used += size

    def give_back(self, size: int) -> None:
        self.used -= size


MAX_SHARE_BYTES = 48 * 1024 * 1024
FETCHING_SHARE = 0.75
"""The fraction of the budget that all shares together may take. The rest is for serving peers."""


class MemoryShare:
    """The part of the budget that one fetch or one import may use."""

    def __init__(self, budget: MemoryBudget) -> None:
        self.held = 0
        """Bytes that are in memory, or that have been requested and will be."""
        self.limit = 0
        self._reserved = 0
        self._budget = budget
        budget.share_count += 1

    def resize(self, wanted: int) -> None:
        """Set the limit to `wanted`, or to less if that exceeds a fair share or what is free."""
        share = int(self._budget.total * FETCHING_SHARE) // self._budget.share_count
        self.limit = min(wanted, share, MAX_SHARE_BYTES, self._reserved + self._budget.free)
        self._reserve(max(self.limit, self.held))

    def close(self) -> None:
        self._reserve(0)
        self._budget.share_count -= 1

    def _reserve(self, size: int) -> None:
        self._budget.take(size - self._reserved)
        self._reserved = size
