"""An expression is an immutable tree, which the parser and the readers of other formats build.

A sum of 20,000 terms is a tree as deep as that, so nothing here recurses.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from sweepax.expressions.operations import Operation

T = TypeVar("T")


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Apply:
    """Applies an operation to its arguments. Nodes are compared and hashed by identity."""

    operation: Operation
    args: tuple["Tree", ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return from_postfix, ([head(node) for node in walk(self)],)


Leaf = float | np.ndarray | str  # a number, an array of them, or a name
Tree = Leaf | Apply


def apply(operation: Operation, *args: Tree) -> Apply:
    return Apply(operation, args)


def head(tree: Tree) -> Operation | Leaf:
    """Gives the outermost operation, or the leaf itself."""
    return tree.operation if isinstance(tree, Apply) else tree


def walk(tree: Tree) -> list[Tree]:
    """Lists the nodes in post-order, which is the order in which they are evaluated."""
    nodes, waiting = [], [tree]
    while waiting:
        nodes.append(node := waiting.pop())
        if isinstance(node, Apply):
            waiting += node.args
    return nodes[::-1]


def fold(tree: Tree, leaf: Callable[[Any], T], combine: Callable[..., T]) -> T:
    """Gives a tree's value, where a node's is `combine(operation, *its arguments' values)`."""
    stack: list[T] = []
    for node in walk(tree):
        if isinstance(node, Apply):
            first = len(stack) - len(node.args)
            stack[first:] = [combine(node.operation, *stack[first:])]
        else:
            stack.append(leaf(node))
    return stack[0]


def rewrite(tree: Tree, rule: Callable[[Tree], Tree]) -> Tree:
    """Replaces each node by what `rule` makes of it, from the leaves up."""
    return fold(tree, rule, lambda operation, *args: rule(Apply(operation, args)))


def from_postfix(heads: Iterable[Operation | Leaf]) -> Tree:
    stack: list[Tree] = []
    for item in heads:
        if isinstance(item, Operation):
            first = len(stack) - len(item.takes)
            stack[first:] = [apply(item, *stack[first:])]
        else:
            stack.append(item)
    return stack[0]


@dataclass(frozen=True, eq=False)
class Expression:
    """Holds a model's formula, and evaluates it when called with the values of its names."""

    tree: Tree
    shape: tuple[int, ...] = ()  # of its value
    terms: int = 0  # in its reductions

    @cached_property
    def names(self) -> list[str]:
        return list(dict.fromkeys(node for node in walk(self.tree) if isinstance(node, str)))

    def uses(self, *operations: Operation) -> bool:
        return any(isinstance(x, Apply) and x.operation in operations for x in walk(self.tree))

    def __call__(self, values: Mapping[str, Any]) -> Any:
        value = fold(
            self.tree, lambda x: values[x] if isinstance(x, str) else x, Operation.__call__
        )
        if not self.shape:
            return value
        xp = np if isinstance(value, float | np.ndarray) else jnp
        return xp.broadcast_to(value, self.shape)
