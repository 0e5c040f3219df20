"""The time limit of a search whose answer has to say that it was cut short."""

from dataclasses import dataclass

from .run import Budget, StopReason


@dataclass
class Deadline:
    """It remembers whether it ever stopped the search. A search that ends just after it was not stopped."""

    budget: Budget
    has_stopped: bool = False

    def has_passed(self) -> bool:
        """Whether the time is up. Ask only where there is work left, and skip that work if it is."""
        self.has_stopped |= self.budget.spent() is StopReason.TIME_LIMIT
        return self.has_stopped
