"""A measured ratio beside its goal, and the check that every answer must pass."""

import dataclasses

from .timing import duration


@dataclasses.dataclass(frozen=True)
class Target:
    """A ratio that must reach `goal`, or with `at_most` stay under it."""

    work: str
    ours: float
    other: float
    against: str
    goal: float
    at_most: bool = False

    def row(self) -> list[str]:
        ratio = self.ours / self.other if self.at_most else self.other / self.ours
        met = ratio <= self.goal if self.at_most else ratio >= self.goal
        words = "as long" if self.at_most else "faster"
        goal = f"{'at most ' * self.at_most}{self.goal:g}x: {'met' if met else '**missed**'}"
        other = f"{self.against}, {duration(self.other)}"
        return [self.work, duration(self.ours), other, f"{float(f'{ratio:.3g}'):g}x {words}", goal]


def require(error: float, limit: float, what: str) -> float:
    if not error <= limit:
        raise SystemExit(f"{what} is off by {error:.2g}, more than {limit:.2g}")
    return error
