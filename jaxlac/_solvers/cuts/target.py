"""The search for a target that the cuts can meet. On the way it raises the bound."""

from typing import Any, NamedTuple

from jaxlac._solvers.cuts.bundle import Bundle, Proof
from jaxlac._solvers.cuts.gap import RESOLUTION, is_within
from jaxlac._solvers.cuts.master import Master, Projection, Task, filled
from jaxlac._solvers.cuts.namespaces import either, namespace, repeat

# The target is this share of the gap below the best cost. The method's theory gives 0.29.
TARGET_SHARE = 0.3
# No step changes an entry by more than this many times its size.
MAX_GROWTH = 16
# A step solves at most so many master problems.
MOST_PROJECTIONS = 32


class Target(NamedTuple):
    drop: Any
    """How far below the best cost it is."""
    move: Any
    """From the best point to the nearest one at which the cuts meet it."""
    slope_scale: Any
    weights: Any
    proof: Proof
    """The best so far."""
    is_used: Any
    """The cuts that had a multiplier in the latest projection."""
    is_closing: Any = False
    """Whether the gap is small enough, so that the target is the least that the cuts allow."""
    going: Any = True
    count: Any = 0


def sizes_of(bundle: Bundle) -> Any:
    """Each entry's own, with its last move, plus the largest. At 0 the slope sets one."""
    xp, sizes = namespace(bundle.trial), abs(bundle.point) + abs(bundle.trial - bundle.point)
    return sizes + xp.where(
        sizes.any(), sizes.max(), bundle.drop / filled(bundle.slope_scale).max()
    )


class TargetSearch:
    def __init__(self, bundle: Bundle, task: Task) -> None:
        self.bundle, self.task, self.master = bundle, task, Master(bundle, task)
        self.xp, self.best = namespace(bundle.trial), bundle.best
        self.resolution = RESOLUTION * task.rounding(bundle.point, bundle.costs)
        self.sizes = sizes_of(bundle)

    def run(self, is_wanted: Any) -> Target:
        bundle, weights = self.bundle, self.bundle.cuts.weights
        # The clearances are those of the best point, which may have moved since the proof.
        proof = bundle.proof._replace(clearance=weights @ self.master.clearances)
        start = Target(
            bundle.drop, 0 * bundle.point, bundle.slope_scale, weights, proof, weights > 0
        )
        start = self._aimed(start, proof, False)
        # An entry with a slight slope would otherwise take its share of the drop in one long move.
        scale = self.xp.maximum(filled(start.slope_scale), start.drop / (2 * self.sizes))
        start = start._replace(slope_scale=scale, going=is_wanted & (start.drop > 0))
        found = repeat(
            self.xp, lambda x: x.going & (x.count < MOST_PROJECTIONS), self._attempt, start
        )
        excess = self.xp.maximum((abs(found.move) / self.sizes).max() / MAX_GROWTH, 1)
        return found._replace(move=found.move / excess, drop=found.drop / excess)

    def _attempt(self, old: Target) -> Target:
        xp, found = self.xp, self.master.project(old.drop, old.slope_scale, old.going)
        is_tighter = found.proof.bound > old.proof.bound
        weights, proof = either(
            xp, is_tighter, (found.weights, found.proof), (old.weights, old.proof)
        )
        # A conflict is rounding in the projection if its multipliers do not prove it.
        is_proven = found.conflict & (self._deepest(found.proof) < 2 * old.drop + self.resolution)
        is_false = found.conflict & ~is_proven
        scale = self._scale(old.slope_scale, found, is_false)
        new = Target(old.drop, found.move, scale, weights, proof, found.weights > 0, old.is_closing)
        new = self._aimed(new, found.proof, is_proven & ~is_tighter)

        # A false conflict is tried again with the better scale, and any other with a nearer target.
        going = (is_false & ~old.is_closing & (old.count < 2)) | (is_proven & (new.drop < old.drop))
        # Even if the target was met, the bound may have risen so far that it was too ambitious.
        going |= ~new.is_closing & (new.drop < 0.7 * old.drop)
        begins_closing = new.is_closing & ~old.is_closing
        going |= begins_closing
        return new._replace(
            drop=xp.where(going, new.drop, old.drop),
            move=xp.where(begins_closing | (found.conflict & new.is_closing), 0, found.move),
            going=going & (new.drop > 0),
            count=old.count + 1,
        )

    def _aimed(self, target: Target, latest: Proof, is_blocked: Any) -> Target:
        """With its next drop. It is blocked if only the clearances kept it from being met."""
        xp, bundle, task, proof = self.xp, self.bundle, self.task, target.proof
        gap = self.best - proof.bound
        is_closing = target.is_closing | is_within(bundle._replace(proof=proof), task, task.tol)
        is_closing |= gap <= self.resolution + 2 * proof.clearance
        is_closing |= is_blocked & (target.drop < gap / 2)
        # Each conflict shows a shallower target, until one is met: Dinkelbach's method.
        deepest = self._deepest(either(xp, target.is_closing, latest, proof))
        last = (1 - 1e-6) * deepest if task.polishes else 0
        share = xp.where(is_blocked, TARGET_SHARE, bundle.share)
        usual = xp.minimum(xp.maximum(bundle.drop, self.resolution), share * gap)
        return target._replace(drop=xp.where(is_closing, last, usual), is_closing=is_closing)

    def _deepest(self, proof: Proof) -> Any:
        """The drop beyond which this proof shows that the cuts meet no target."""
        return self.best - proof.bound - proof.clearance

    def _scale(self, old: Any, found: Projection, is_far_off: Any) -> Any:
        """It rises to the latest slopes at once, and falls half way there by a geometric mean."""
        xp, new = self.xp, found.proof.steepness
        damped = xp.maximum(new, xp.sqrt(new) * xp.sqrt(old))
        return xp.where(new > 0, xp.where(is_far_off, new, damped), old)
