"""The tree and its printer. Nothing here is compiled."""

import copy
import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sweepax.expressions.expression import Expression, apply, fold, head, rewrite, walk
from sweepax.expressions.operations import BINARY, FUNCTIONS, NEGATE, NOT
from sweepax.expressions.parser import parse
from sweepax.expressions.printer import Numeral, call, to_text

OPERATIONS = [*BINARY.values(), NEGATE, NOT, *(FUNCTIONS[x] for x in ("ln", "min", "where"))]


def tree_of(text):
    return parse(text, ["a", "b", "c"]).tree


def heads(tree):
    return [head(node) for node in walk(tree)]


def test_a_walk_takes_arguments_from_the_left_and_before_their_operation():
    expected = ["b", "a", 6.0, BINARY["^"], BINARY["-"], NEGATE]
    assert heads(tree_of("-(b - a^(2*3))")) == expected


def test_a_fold_gives_each_operation_the_values_of_its_arguments():
    tree = apply(FUNCTIONS["where"], "a", call("uniform"), apply(NEGATE, "b"))
    assert fold(tree, str, lambda _, *args: list(args)) == ["a", [], ["b"]]


def test_a_rewrite_goes_from_the_leaves_up_and_leaves_the_original_alone():
    def rule(node):
        if head(node) is NEGATE and head(node.args[0]) is NEGATE:
            return node.args[0].args[0]
        return apply(NEGATE, "c") if node == "a" else node

    tree = tree_of("-a*b")
    assert (to_text(rewrite(tree, rule)), to_text(tree)) == ("c*b", "-a*b")


def test_an_expression_knows_its_names_in_order_and_its_operations():
    expression = Expression(tree_of("mod(c, a) + c"))
    assert expression.names == ["c", "a"]
    assert expression.uses(NOT, FUNCTIONS["mod"])
    assert not expression.uses(NOT)


def test_nothing_recurses_through_a_long_sum():
    text = " + ".join(["a"] * 20_000)
    tree = tree_of(text)
    assert to_text(rewrite(tree, lambda x: "b" if x == "a" else x)) == text.replace("a", "b")
    assert tree in {tree}
    assert len(repr(Expression(tree))) < 200
    for twin in (copy.deepcopy(tree), pickle.loads(pickle.dumps(tree))):
        assert twin != tree
        assert Expression(twin)({"a": 1.0}) == 20_000


@pytest.mark.parametrize(
    "text",
    [
        "a - (b - c) + a/(b*c)*-a",
        "-(a*b) - -a^b + (-a)^(b^c)",
        "((a < b) and (not b + c)) or (a == c)",
        "ln(a) + log(a) + where(a > b, -2.5, 1e-07)",
    ],
)
def test_text_in_the_printers_own_style_comes_back_as_it_was(text):
    assert to_text(tree_of(text)) == text


def test_a_numeral_keeps_its_spelling_and_a_negative_base_its_brackets():
    tree = apply(BINARY["^"], Numeral("-.50"), Numeral(2))
    assert (to_text(call("f", tree, "t")), Expression(tree)({})) == ("f((-.50)^2, t)", 0.25)


def applications(trees):
    return st.sampled_from(OPERATIONS).flatmap(
        lambda x: st.tuples(*[trees] * len(x.takes)).map(lambda args: apply(x, *args))
    )


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.recursive(st.sampled_from("abc"), applications, max_leaves=12))
def test_any_tree_is_parsed_back_from_its_text(tree):
    assert heads(tree_of(to_text(tree))) == heads(tree)
