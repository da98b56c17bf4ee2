"""`jit` for functions of a model, so that a new `cvar` or an equal `lambda` compiles nothing."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from jaxlac._core.compiling import jit_for_work
from jaxlac._two_stage.plant.model import TwoStage, with_risk_as_leaves
from jaxlac._two_stage.plant.recourse import NonSeparable, PerScenario
from jaxlac._two_stage.policy.policy import Policy

HOLDS_FUNCTIONS = (PerScenario, NonSeparable, Policy)


def model_jit(static_argnum: int, **effort: Any) -> Callable[..., Callable[..., Any]]:
    """The static argument must hold `stages.cache_key`, which alone tells functions apart."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = jit_for_work(static_argnum, **effort)(function)

        @functools.wraps(function)
        def call(*args: Any, **level: Any) -> Any:
            return compiled(*_anonymous(args[:static_argnum]), *args[static_argnum:], **level)

        return call

    return decorate


class _AnyFunction(functools.partial):
    """A function that is equal to every other."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _AnyFunction)

    def __hash__(self) -> int:
        return 0


def _anonymous(tree: Any) -> Any:
    def change(node: Any) -> Any:
        if isinstance(node, TwoStage):
            return with_risk_as_leaves(node._replace(cost=_anonymous(node.cost)), node._risk)
        if isinstance(node, Partial):
            return Partial(_AnyFunction(node.func), *_anonymous(node.args), **node.keywords)
        if isinstance(node, HOLDS_FUNCTIONS):
            functions = {k: x for k, x in vars(node).items() if k != "params" and x is not None}
            return node._replace(**{k: _AnyFunction(x) for k, x in functions.items()})
        return node

    kinds = (TwoStage, *HOLDS_FUNCTIONS)
    return jax.tree.map(change, tree, is_leaf=lambda x: isinstance(x, (*kinds, Partial)))
