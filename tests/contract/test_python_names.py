import pkgutil

import pytest

from tests.contract.python_names import RECORD, parameters


def still_callable(old, new):
    """Whether every call that suited the old parameters suits the new."""
    names = [[each.strip("*!") for each in side] for side in (old, new)]
    in_order = [each.strip("!") for each in old if each[0] != "*"]
    required = [{each.strip("*!") for each in side if each[-1] == "!"} for side in (old, new)]
    return (
        set(names[0]) <= set(names[1])
        and [each.strip("!") for each in new[: len(in_order)]] == in_order
        and required[1] <= required[0]
    )


def test_released_modules_keep_their_functions_classes_and_parameters():
    broken = []
    for name, *old in map(str.split, RECORD.read_text().splitlines()):
        try:
            if not still_callable(old, new := parameters(pkgutil.resolve_name(name))):
                broken.append(f"{name}: {old} became {new}")
        except (ImportError, AttributeError):
            broken.append(f"{name} is gone")
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize(
    ("new", "suits"),
    [
        ("a! b *c d", True),
        ("a b c", True),
        ("b a! *c", False),
        ("a! b", False),
        ("a! b *c *d!", False),
        ("a! *b *c", False),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(new, suits):
    assert still_callable(["a!", "b", "*c"], new.split()) is suits
