import contextlib
import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from aggsim.config.loading import load_spec
from aggsim.formula import FormulaError, parse
from aggsim.formula.library import FUNCTIONS, UNRESERVED_FUNCTIONS
from tests.depth import DEPTH
from tests.helpers import experiment

PARAMETERS = {"lambda": 2.0, "gamma": 3.0, "σ": 0.5}


def compiled(text):
    return parse(text, PARAMETERS, ["x", "y", "r"])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("2^3^2", 512),
        ("2**-1*4", 2),
        ("2^-x^2", 2**-9),
        ("1 - 2 - 3", -4),
        ("8/2/2", 2),
        ("r", 5),
        ("R", 5),
        ("1e-3 + .5 + 010", 10.501),
        ("-4 < x < 0", 1),
        ("0 < y < 2", 0),
        ("1 < 2 < 3 < 2", 0),
        ("x > 0 or y > 0 and r == 5", 1),
        ("x > 0 and log(x) > 1", 0),
        ("where(x < 0, 7, log(x))", 7),
        ("min(x, y, -5) + max(x, y)", -1),
        ("|x|", 3),
        ("||x| - |y||", 1),
        ("1 - exp(-|x|)", 1 - math.exp(-3)),
        ("np.exp(1) + math.pi + numpy.abs(x)", math.e + math.pi + 3),
        ("ln(e^2) + EXP(0) + Pi", 3 + math.pi),
        ("−x – 1", 2),
        ("2·π×½", math.pi),
        ("x² + y³ + 2⁻¹", 73.5),
        ("-x²", -9),
        ("√y^2 + √(r + 4)", 7),
        ("x ≤ -3", 1),
        ("lambda*gamma*σ", 3),
        ("sign(x) + erf(0.5)", math.erf(0.5) - 1),
        ("9^9^9^9", math.inf),
        ("(x < 0) & (y > 0)", 1),
        ("x < 0 & y < 0 && r > 0", 0),
        ("heaviside(x) + 2*heaviside(y) + heaviside(0) + np.heaviside(0, 8)", 10.5),
        ("pow(x, 2) + hypot(x, y, 12)", 22),
        ("mod(x, 5) + 10*floor(x/2) + 100*ceil(x/2)", -118),
        ("clip(x, -1, 1) + clip(y, 0, 9)", 3),
        ("sinc(0) + sinc(0.5)", 1 + 2 / math.pi),
        ("scipy.special.erfc(y) + Gamma(y)", math.erfc(4) + 6),
        ("y*(i0(y)*k1(y) + i1(y)*k0(y))", 1),
        ("j0(1) + j1(1)", 0.7651976865579666 + 0.4400505857449335),
    ],
)
def test_values(text, value):
    assert compiled(text)(np.float64(-3), np.float64(4)) == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", r"2\*x"),
        ("2(x+1)", r"2\*\("),
        ("xy", r"x\*y"),
        ("2|x|", r"2\*\|"),
        ("0,5*x", r"0\.5"),
        ("exp(0,5)", "decimal"),
        ("z", "no variable z"),
        ("r < R", "unknown name 'R'"),
        ("epx(x)", "did you mean exp"),
        ("cot(x)", "write 1/tan"),
        ("sin x", r"sin\(\.\.\.\)"),
        ("(x", r"closing '\)'"),
        ("x +", "ends too early"),
        ("", "empty"),
        ("gamma(x)", "the parameter gamma hides the function"),
        ("mod*x", "add it to parameters"),
        ("(x < 0) | (x > 1)", "'or'"),
        ("W = x", "right-hand side"),
        (r"\frac{1}{2}", "LaTeX"),
        ("__import__('os').system('true')", "cannot stand in a formula"),
        ("x.real", "cannot stand in a formula"),
        ("(" * 500 + "x" + ")" * 500, "nested more than 100"),
        ("-" * 500 + "x", "nested more than 100"),
        ("x+" * 20_000 + "x", "the limit is 20000"),
        ("(0<" * 30 + "x" + "<1)" * 30, "too many nested comparisons"),
    ],
    ids=lambda value: value[:20],
)
def test_messages(text, message):
    with pytest.raises(FormulaError, match=message):
        compiled(text)


@pytest.mark.parametrize("name", [*UNRESERVED_FUNCTIONS, "rho"])
def test_a_parameter_hides_a_function(name):
    spec = load_spec(experiment(parameters={name: 3, "b": f"2*{name}"}, mass=name))
    assert (spec.keys.mass, spec.formula((), f"b*{name}*r")(np.float64(2))) == (3, 36)


def test_a_long_sum_is_not_deep():
    assert compiled("+".join(["x"] * 5000))(np.float64(1), np.float64(0)) == 5000


def test_an_undefined_test_is_not_false():
    assert np.isnan(compiled("where(sqrt(x) > 1, 1, 0)")(np.float64(-1), np.float64(0)))


PIECES = [*"xyr12.e+-*/^()|,<=²√π ", "exp(", "where(", "max(", " and ", "1e999", "np."]


@settings(max_examples=500 * DEPTH)
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=14).map("".join))
def test_any_text_is_a_formula_or_a_message(text):
    with contextlib.suppress(FormulaError):
        formula, x = compiled(text), np.linspace(-1, 1, 5)
        np.testing.assert_array_equal(formula.with_gradient(x, x)[0], formula(x, x))
        formula.bounds([x, x], [x + 1, x + 1])


# In capitals, because the parameter gamma hides its function.
UNARY = [name.upper() for name, operation in FUNCTIONS.items() if len(operation.partials) == 1]
BINARY = ["({})+({})", "({})-({})", "({})*({})", "({})/({})", "({})^({})", "({})^2*({})^-3"]
BINARY += ["min({}, {})", "max({}, {})", "atan2({}, {})", "where(x < y or r < 1, {}, {})"]
OTHERS = ["hypot({}, {})", "mod({}, {})", "clip({}, -0.5, {})", "clip(1, {}, {})"]
BINARY += [*OTHERS, "heaviside({}, {})"]
formulas = st.recursive(
    st.sampled_from(["x", "y", "r", "0.7", "-x", "2"]),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(UNARY), inner)
        | st.builds(str.format, st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=5,
)


def assert_gradient_matches_differences(text):
    formula, points = compiled(text), np.random.default_rng(0).uniform(-2, 2, (2, 60))
    value, gradient = formula.with_gradient(*points)
    weights, checked = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60, 0
    for axis, step in enumerate(np.eye(2)[:, :, None]):
        with np.errstate(all="ignore"):
            wide, narrow = (
                sum(w * formula(*(points + (k - 3) * h * step)) for k, w in enumerate(weights)) / h
                for h in (1e-3, 3e-4)
            )
            # Differences are a judge only where they agree with each other.
            smooth = (abs(wide - narrow) < 1e-9 * (1 + abs(wide))) & (abs(value) < 1e4)
        np.testing.assert_allclose(gradient[axis][smooth], narrow[smooth], rtol=1e-6, atol=1e-7)
        checked += smooth.sum()
    return checked


@pytest.mark.parametrize("name", UNARY)
def test_each_function_has_its_derivative(name):
    assert assert_gradient_matches_differences(f"{name}(x*y + r/2)") > 10


@pytest.mark.parametrize("form", OTHERS)
def test_each_argument_has_its_derivative(form):
    assert assert_gradient_matches_differences(form.format("x*y", "r - 1")) > 10


@settings(max_examples=100 * DEPTH)
@given(formulas)
def test_gradients_agree_with_sixth_order_differences(text):
    assume(assert_gradient_matches_differences(text))


@settings(max_examples=100 * DEPTH)
@given(formulas)
def test_bounds_hold_every_value(text):
    random, formula = np.random.default_rng(0), compiled(text)
    low, width = random.uniform(0.01, 2, (2, 30)), random.uniform(0, 1, (2, 30))
    floor, ceiling = formula.bounds(low, low + width).range
    values = formula(*(low[:, None] + width[:, None] * random.random((2, 40, 30))))
    whole = np.isfinite(values).all(axis=0)
    slack = 1e-9 * (1 + abs(np.nan_to_num(values)))
    assert not (whole & ((values < floor - slack) | (values > ceiling + slack))).any()
