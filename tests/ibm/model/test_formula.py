import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ibm.model.errors import InputError
from ibm.model.formula import parse
from tests.formulas import formulas


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 - z^2 / 2", 1 - 0.7**2 / 2),
        ("-z**2", -0.49),
        ("2**-z", 2**-0.7),
        ("0 < z < 1", 1),
        ("0 < z < 0.5", 0),
        ("z > 1 or not t > 3", 1),
        ("5 if z >= 0.7 and t else 6", 5),
        ("max(z, t, 1) + min(z, t)", 2.7),
        ("sin(pi * z) − erf(z)", math.sin(math.pi * 0.7) - math.erf(0.7)),
        ("lambda * \N{MICRO SIGN}", 12),
    ],
)
def test_formulas_mean_what_they_say(text, expected):
    values = {"lambda": 3, "μ": 4}
    assert parse(text, "f", {"z", "t", *values}).bind(values)(0.7, 2.0) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "z.real",
        "[z][0]",
        "'z'",
        "(lambda: 1)()",
        "z if",
        "z == 1",
        "z % 2",
        "exp(z, z)",
        "2z",
        "0,5",
        "z # note",
        "1j",
        "exp(x=z)",
        "(a := 1)",
        "",
        "z + " * 600 + "z",
        "-" * 100 + "z",
        "(" * 500 + "z" + ")" * 500,
    ],
)
def test_anything_outside_the_whitelist_is_refused_by_field(text):
    with pytest.raises(InputError, match=r"^growth: "):
        parse(text, "growth", {"z"})


def test_a_misspelt_name_gets_the_near_one():
    with pytest.raises(InputError, match="Did you mean 'theta'"):
        parse("z - thetta", "growth", {"z", "theta"})


def test_a_tower_of_powers_is_infinite_at_once():
    assert parse("9**9**9**9", "f", ()).value == math.inf


@given(st.text(max_size=30) | st.text("z0129.+-*/^()<>=, eifnotdmax_[]'\\\0", max_size=30))
def test_any_text_gives_a_formula_or_a_clear_error(text):
    try:
        assert parse(text, "growth", {"z"})(np.zeros(3)).shape == (3,)
    except InputError as error:
        assert error.field == "growth"


@given(formulas)
def test_binding_a_name_equals_evaluating_with_it(text):
    tree = parse(text, "f", {"z", "t"})
    np.testing.assert_allclose(tree.bind({"z": 0.3, "t": 1.5}).value, tree(0.3, 1.5), rtol=1e-9)
