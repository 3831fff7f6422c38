"""Model syntax gives lavaan's parameters, and a mistake gives an error that shows its line."""

import math
import pickle
import random
import re

import pytest
import torch
from scipy import special, stats

from mixfa.errors import DataError
from mixfa.estimators.structural.syntax import FUNCTIONS, expand, parse
from reference import stored
from reference.syntax import CASES, DEMOCRACY, MEDIATION, N_LEVELS, TWO


def rows(text, **options):
    """The rows in the notation of ``reference/syntax.R``."""
    return [
        f"{row.lhs}{row.op}{row.rhs}"
        + (f" @{row.group}" if row.group else "")
        + (f" ={row.value:g}" if row.value is not None else "")
        + (f" #{row.label}" if row.label else "")
        + (f" ?{row.start:g}" if row.start is not None else "")
        for row in expand(parse(text), n_levels=N_LEVELS, **options).rows
    ]


@pytest.mark.parametrize("name", CASES)
def test_the_parameters_are_lavaans(name):
    text, options = CASES[name]
    expected = stored("syntax")[name]
    # lavaan keeps the argument of equal() as the label, and mixfa gives both rows the same one.
    expected = expected.replace("#f=~x2.g2", "#.p13.").replace("#f=~x2", "#.p2.")
    assert rows(text, **options) == expected.split("; ")
    free = [
        row for row in expand(parse(text), n_levels=N_LEVELS, **options).rows if row.value is None
    ]
    for row in free:
        twins = [other for other in free if row.label and other.label == row.label]
        tied = [other for other in free if row.tie is not None and other.tie == row.tie]
        assert tied == (twins if len(twins) > 1 else [])


def test_names_roles_and_lines():
    syntax = parse("# comment\ny ~ f + x + z\nf =~ a +\n b\nz ~~ w")
    model = expand(syntax)
    assert syntax.observed == ("a", "b", "y", "x", "z", "w")
    assert (model.latent, model.covariates) == (("f",), ("x",))
    assert model.modelled == ("a", "b", "y", "z", "w")
    assert [syntax.line_of(name) for name in "fabw"] == [2, 3, 4, 5]
    assert [row.line for row in model.rows[:7]] == [2, 2, 2, 3, 4, 5, None]
    assert not model.mentions_means
    assert expand(parse("y ~ 1")).mentions_means
    assert expand(syntax, growth=True).mentions_means


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("a.b_1", "a.b_1"),
        (".a", ".a"),
        ("Größe", "Größe"),
        ("हिन्दी", "हिन्दी"),
        ("年龄", "年龄"),
        ("`a + b ~ #1; (c`", "a + b ~ #1; (c"),
        ('"2nd try!"', "2nd try!"),
        ("`NA`", "NA"),
        ("level", "level"),
    ],
)
def test_unusual_names(written, name):
    assert rows(f"{written} ~ x; y ~ a*{written}")[:2] == [f"{name}~x", f"y~{name} #a"]
    assert parse(f"f =~ {written}; {written} ~~ 1*{written}").observed == (name,)


@pytest.mark.parametrize(
    "retype",
    [
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace(" ", "\xa0"),
        lambda text: text.replace(" ", "\t"),
        lambda text: text.replace(" ", ""),
        lambda text: text.replace("~", "\u02dc"),
        lambda text: text.replace("=~", "= ~").replace("~~", "~ ~"),
        lambda text: text.replace("+", "\n+\n# it's\n"),
    ],
)
def test_text_from_other_programs_reads_the_same(retype):
    assert rows(retype(DEMOCRACY)) == rows(DEMOCRACY)


def test_values_and_labels_mix_across_groups():
    found = rows("f =~ x1 + c(a, 0.5, NA)*x2 + c(a, b, b)*x3", n_groups=3)
    assert [row for row in found if re.match("f=~x[23]", row)] == [
        *("f=~x2 #a", "f=~x3 #a", "f=~x2 @1 =0.5", "f=~x3 @1 #b", "f=~x2 @2", "f=~x3 @2 #b")
    ]


def test_equal_thresholds_free_the_later_means():
    found = rows("f =~ u1 + u2 + u4", n_groups=2, equal=["thresholds"])
    assert {"f~1 =0", "f~1 @1", "u1|t1 #.p4.", "u1|t1 @1 #.p4."} <= set(found)
    assert "u1|t1 @1" in rows("f =~ u1 + u2 + u4", n_groups=2, equal=["intercepts"])
    assert set(rows("f =~ u1 + u2; u1 ~~ 1*u1; u2 ~ 0")) == set(rows("f =~ u1 + u2"))


def test_a_nominal_column_has_only_its_paths():
    assert rows("f =~ n + x; g =~ m; k + y ~ f", nominal=["n", "m", "k"]) == [
        *("f=~n", "f=~x =1", "g=~m", "k~f", "y~f", "x~~x", "y~~y", "f~~f", "g~~g =1", "f~~g"),
        *("x~1", "y~1", "f~1 =0", "g~1 =0"),
    ]


def test_constraints_become_ties_values_and_linear_equations():
    model = expand(
        parse(
            "f =~ m*x1 + a*x2 + b*x3 + c*x4 + d*x5 + e*x6 + start(2)*x3\n a == b\n"
            "-d == -m; half := (a + b + 2^2*e)/2\n c + d == 3*half - 1; 2*a == 2*b"
        )
    )
    marker, a, b, c, d, e = model.rows[:6]
    assert a.tie == b.tie is not None
    assert a.start == b.start == 2
    assert marker.value == d.value == 1
    assert c.tie is e.tie is d.tie is None
    assert model.equalities == (({"c": 1, "a": -3, "e": -6}, -2, 4),)


def test_definitions_come_after_those_that_they_use():
    syntax = parse("y ~ a*x\n d := sqrt(e) # root\n  - 1\n e := a^2")
    assert [item[:2] for item in syntax.definitions] == [("e", "a^2"), ("d", "sqrt(e) - 1")]
    assert pickle.loads(pickle.dumps(syntax)) == syntax


def formula(text):
    return parse(f"y ~ a*x + b*z; d := {text}").definitions[0].expression


def test_arithmetic_has_the_precedence_that_r_and_python_share():
    rng = random.Random(0)

    def write(depth):
        if depth == 0:
            return rng.choice(["a", "b", "1.5", "2e-1", "-a", "a^2", "-b^-a", "2^b^a"])
        shape = rng.choice(["{}+{}", "{}-{}", "{}*{}", "{}/{}", "({}+{})", "-cos({})*{}"])
        return shape.format(write(depth - 1), write(depth - 1))

    values = {"a": math.pi / 4, "b": math.e / 2}
    for text in (f"{write(3)} + a*b" for _ in range(200)):
        expected = eval(text.replace("^", "**"), {"cos": math.cos}, values)
        assert formula(text).evaluate(values, FUNCTIONS) == pytest.approx(expected)


def test_the_functions_of_distributions_are_scipys():
    twins = {
        "pnorm": stats.norm.cdf,
        "qnorm": stats.norm.ppf,
        "plogis": special.expit,
        "qlogis": special.logit,
    }
    for name, twin in twins.items():
        for x in (0.01, 0.7) if name[0] == "q" else (-20, 0.3, 800):
            assert FUNCTIONS[name](x) == pytest.approx(twin(x), rel=1e-9, abs=0)


def test_a_formula_is_differentiable():
    a = torch.tensor(2.0, requires_grad=True)
    expression = formula("exp(0) * log(a) - 1/a")
    expression.evaluate({"a": a}, {"exp": torch.exp, "log": torch.log}).backward()
    assert expression.names == ("a",)
    assert a.grad == pytest.approx(1 / 2 + 1 / 4)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("f <~ x1 + x2", "Composites"),
        ("u1 ~*~ u1", "Scaling factors"),
        ("a > 0", "Inequality"),
        ("a == b^2", "Nonlinear"),
        ("d := a*b; d == 0", "Nonlinear"),
        ("a / (b - b) == 1", "Nonlinear"),
        ("level: 1", "multilevel"),
        ("group : A", "Blocks"),
        ("y ~ x:z", "Interactions"),
        ("y ~ x*w", "interaction is meant"),
        ('efa("e")*f =~ x1 + x2', "use MixedFactorAnalysis"),
        *(
            (f"y ~ {name}(1)*w", rf"{name}\(\) is not")
            for name in ("rv", "prior", "lower", "upper")
        ),
        ("y = x", "single ="),
        ("y ~ `x", "not closed"),
        ("y ~ c(1, 2*x", "not closed"),
        ("y ~ x)", "has no \\("),
        ("y ~ \u22121*w", "minus sign"),
        ("y ~ x$w", "dollar sign"),
        ("y ~ 2w", "neither a number nor a name"),
        ("x1 + x2", "no operator"),
        ("y ~ x w ~ z", "two operators"),
        ("y ~ x +\n w ~ z", "runs into the one on line 3"),
        ("y ~ x + + z", "nothing on one side"),
        ("y ~", "Nothing is on the right"),
        ("y ~ x z", "not the name of a variable"),
        ("2*y ~ x", "not the name of a variable"),
        ("y ~ 1 - 1*w", "not by -"),
        ("f =~ x1-x5", "not by -"),
        ("y ~ 2", "where a variable should"),
        ("y ~ w*2", "where a variable should"),
        ("y ~ 2*", "no variable after"),
        ("y ~ -a*w", "b == -a"),
        ("y ~ 1e999*w", "not a finite number"),
        ("y ~ c(1,)*w", "empty"),
        ("y ~ rep(1)*w", "number of groups"),
        ("y ~ label(1)*w", "takes text"),
        ("y ~ .p1.*w", "automatic ties"),
        ("y ~ y", "depend on itself"),
        ("f =~ f", "depend on itself"),
        ("f =~ m*0", "no parameter"),
        ("x ~~ 1*z; z ~~ 2*x", "two values, 1.0 and 2.0"),
        ("y ~ NA*w + 1*w", "two values, NA and 1.0"),
        ("y ~ c*x", "two labels"),
        ("f =~ w; w ~ f", "same path"),
        ("y ~ c(1, 2)*w", "for 2 groups, but the data have 1"),
        ("y ~ c(1, 2)*c(d, e, f)*w", "for 2 and for 3 groups"),
        ('y ~ equal("y ~ v")*w', "names no parameter"),
        ("d := a*q", "label 'q'"),
        ("a == q", "label 'q'"),
        ("a := 2*b", "already names"),
        ("d + e := a", "one name"),
        ("d := e; e := d + a", "circular"),
        ("d := d", "circular"),
        ("d := a +", "ends with"),
        ("d := a b", "cannot have 'b'"),
        ("d := log(a, 2)", "one argument"),
        ("d := system(a)", r"system\(\) is not supported"),
        ("d := a + sqrt(-1)", "not a finite number"),
        ("d := a + (-8)^0.5", "not a finite number"),
        ("y ~ c*w + 1*w; c == 2", "cannot hold"),
        ("u1 ~ 1", "intercept at 0"),
        ("u1 ~~ 2*u1", "variance at 1"),
        ("u2 | t3", "last threshold is t2"),
        ("y | t1", "no thresholds"),
        ("n ~~ y", "only with =~ and ~"),
        ("f =~ 1*n", "cannot have a value or a label"),
        ("y ~ c*n", "cannot have a value or a label"),
    ],
)
def test_a_mistake_is_named_with_its_line(statement, message):
    with pytest.raises(DataError, match=f"^Line 2 of the model: .*{message}") as caught:
        rows(f"y ~ a*x + b*z\n{statement}", nominal=["n"])
    assert message == "cannot hold" or str(caught.value).endswith(statement.split("\n")[0])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("# nothing", {}, "names no variables"),
        (None, {}, "must be text"),
        ("f =~ a*x1 + a*2*x2", {}, "x1 is fixed at 1 .* fixed at 2 .* held equal"),
        (TWO, {"equal": ["loading"]}, "'loading' cannot be held equal"),
        (TWO, {"partial": ["visual =~ x4"]}, "not a parameter"),
        (TWO, {"partial": ["x1"]}, "not a parameter"),
    ],
)
def test_a_mistake_of_no_one_line_is_named(text, options, message):
    with pytest.raises(DataError, match=message):
        rows(text, **options)


@pytest.mark.parametrize(
    "statement",
    [
        "d := " + "(" * 2000 + "a" + ")" * 2000,
        "d := " + "-" * 2000 + "a",
        "d := " + "a^" * 2000 + "a",
        "y ~ " + "c(" * 2000 + "1" + ")" * 2000 + "*z",
        "y ~ rep(rep(rep(1, 9999), 9999), 9999)*z",
        "+".join(f"y{i}" for i in range(1000)) + " ~ x",
        " ~ ".join("+".join(f"{side}{i}" for i in range(1000)) for side in "vw"),
        " " * 2_000_000,
    ],
    ids=range(8),
)
def test_deep_or_huge_input_is_refused_briefly(statement):
    with pytest.raises(DataError) as caught:
        rows(f"y ~ a*x; {statement}")
    assert len(str(caught.value)) < 500


def test_long_formulas_need_no_recursion():
    assert formula("+".join(["a"] * 3000)).evaluate({"a": 1.0}, FUNCTIONS) == 3000
    chain = "".join(f"d{i} := d{i + 1} + 1\n" for i in range(2000))
    model = expand(parse(f"y ~ a*x\n{chain} d2000 := a; d0 == 0"))
    assert model.equalities[0][:2] == ({"a": 1}, -2000)


def test_random_typing_errors_raise_nothing_but_data_errors():
    rng = random.Random(0)
    cases = [*CASES.values(), *[(MEDIATION + "; a == 2*exp(1)*b", {})] * 10]
    pieces = [*'~=*+-()?,;|\n"`01.^/ ', "NA", "c(", "==", ":=", "x1", ""]
    read = 0
    for _ in range(3000):
        text, options = rng.choice(cases)
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(text))
            text = text[:place] + rng.choice(pieces) + text[place + rng.randint(0, 2) :]
        try:
            model = expand(parse(text), n_levels=N_LEVELS, **options)
        except DataError:
            continue
        read += 1
        assert len({row[:4] for row in model.rows}) == len(model.rows)
    assert 100 < read < 2900
