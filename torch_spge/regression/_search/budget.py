"""How many SPGE steps a run may still take."""

from dataclasses import dataclass


@dataclass
class Budget:
    """Counts SPGE steps against `max_iter`.

    Attributes:
        exhausted: Whether a search wanted more steps than were left.
    """

    max_iter: int
    steps: int = 0
    exhausted: bool = False

    def take(self, steps: int) -> int:
        """Return how many of `steps` may still be taken, and count them."""
        granted = min(steps, self.max_iter - self.steps)
        self.exhausted |= granted < steps
        self.steps += granted
        return granted
