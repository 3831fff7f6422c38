"""The types of survey columns: rating scales, missing codes, ids, dates and tick boxes."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import mixfa
from mixfa import DataError, DataWarning
from mixfa.data.schema.columns import SAS_ZERO
from mixfa.data.schema.encoding import TableEncoding
from mixfa.data.schema.inference import describe_column
from mixfa.data.schema.missing_codes import suspected_codes
from mixfa.data.schema.scales import scale_order
from mixfa.estimators.core.holdout import held_out_metrics
from mixfa.estimators.core.rows import split_rows
from mixfa.utils.arguments import make_generator

ROWS = 300
AGREEMENT = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]
SPICE = ["Korma", "Bhuna", "Madras", "Vindaloo"]


def with_factor(**columns):
    """Three real columns of one factor, and more that are functions of it."""
    rng = np.random.default_rng(0)
    factor = rng.normal(size=ROWS)
    table = pd.DataFrame({name: factor + 0.6 * rng.normal(size=ROWS) for name in "abc"})
    noisy = {name: make(factor + 0.6 * rng.normal(size=ROWS)) for name, make in columns.items()}
    return table.assign(**noisy)


def item(labels):
    cuts = np.linspace(-1.2, 1.2, len(labels) - 1)
    return lambda latent: np.array(labels)[np.searchsorted(cuts, latent)]


def fit(table, **arguments):
    return mixfa.MixedFactorAnalysis(1, n_init=1, random_state=0, **arguments).fit(table)


class TestScales:
    @pytest.mark.parametrize(
        "scale",
        [
            "|".join(AGREEMENT),
            "Disagree strongly|Disagree a little|Neither agree nor disagree|Agree a little",
            "Strongly Disagree|Disagree|Somewhat Disagree|Undecided|Somewhat Agree|Agree",
            "StronglyDisagree|Disagree|Agree|StronglyAgree",
            "Extremely dissatisfied|Somewhat dissatisfied|Somewhat satisfied|Very satisfied",
            "Very unlikely|Unlikely|Likely|Very likely",
            "Not at all important|Slightly important|Moderately important|Very important",
            "Not too happy|Pretty happy|Very happy",
            "Much worse|Somewhat worse|About the same|Somewhat better|Much better",
            "Never|Rarely|Sometimes|Often|Always",
            "Not at all|Several days|More than half the days|Nearly every day",
            "Not at all|A little bit|Moderately|Quite a bit|Extremely",
            "Poor|Fair|Good|Very good|Excellent",
            "none|mild|moderate|severe",
            "Nie|Selten|Manchmal|Häufig|Immer",
            "Pas du tout d’accord|Plutôt pas d’accord|Plutôt d’accord|Tout à fait d’accord",
            "1 - Not at all|2|3|4|5 - Very much",
            "0 = Worst|1|2|9|10 = Best",
            "-2 Against|-1|0|1|2 For",
            "Awful (1)|So-so (2)|Super (3)",
            "1. 65+|2. 30-64|3. 18-29",
            "None|1|2|3 or more",
            "Under 18|18-24|25-34|100+",
            "Less than $10,000|$10,000 to $49,999|$50,000 to $99,999|$100,000 or more",
            "< 15k|15-25k|25-40k|> 40k",
            "Less than 6 months|6 months to 1 year|1-2 years|More than 2 years",
            "1 day|2 weeks|3 months",
            "(-5, -1]|(-1, 0.5]|(0.5, 10]",
        ],
    )
    def test_a_scale_is_ordinal_in_its_own_order(self, scale):
        labels = scale.split("|")
        cells = pd.Series(np.random.default_rng(0).permutation(labels * 3), name="q")
        for form in (cells, cells.astype("category")):
            column = describe_column(form)
            assert (column.kind, column.levels) == ("ordinal", tuple(labels))

    @pytest.mark.parametrize(
        "labels",
        [
            "red|dark red|light red",
            "Agree|Disagree|Satisfied",
            "Rarely|Seldom|Often",
            "Not important|Important|Very important|Not sure",
            ">1/week|<1/month|1-4/month",
            "1 time a week|2 times a month|3 times a year",
            "500 g|1 kg|2 kg",
            "500 ms|1 s|2 s",
            "500|900|1 million",
            "5:00 a.m.|1:00 p.m.|8:00 a.m.",
            "1|2|1,2|2,3",
            "2WD|4WD|AWD",
        ],
    )
    def test_no_order_is_made_up(self, labels):
        assert scale_order(labels.split("|")) is None

    def test_items_load_as_their_codes_do(self):
        text = with_factor(q1=item(AGREEMENT), q2=item(["Disagree", "Agree"]))
        codes = with_factor(q1=item([1, 2, 3, 4, 5]), q2=item([0, 1]))
        assert_frame_equal(fit(text).loadings_, fit(codes).loadings_)

    def test_shared_labels_of_unknown_order_get_one_warning(self):
        table = with_factor(q1=item(SPICE), q2=item(SPICE), q3=item(SPICE[:3]))
        with pytest.warns(DataWarning, match=r"'q1', 'q2', 'q3' share.*'Bhuna'.*'q\*'") as seen:
            TableEncoding.learn(table, None)
        assert len(seen) == 1

    @pytest.mark.parametrize("key", ["q*", "q? [*]", ("q1 [a]", "q2*")])
    def test_one_declaration_serves_many_columns(self, key, tmp_path):
        table = with_factor(**{name: item(SPICE) for name in ("q1 [a]", "q2 [b]", "q3 [c]")})
        model = fit(table, types={"q3 [c]": "ignore", key: SPICE})
        model.save(tmp_path / "model.safetensors")
        loaded = mixfa.load(tmp_path / "model.safetensors")
        assert [c.levels for c in loaded.encoding_.columns[3:]] == [tuple(SPICE)] * 2 + [()]
        assert loaded.types == model.types

    def test_a_pattern_that_matches_nothing_is_an_error(self):
        with pytest.raises(DataError, match=r"types names 'z\*'"):
            fit(with_factor(), types={"z*": "real"})

    def test_fine_tuning_puts_a_new_level_in_its_place(self):
        table = with_factor(q=item(AGREEMENT))
        model = fit(table[table.q != "Neutral"]).finetune(table, types={"q*": "ordinal"})
        assert model.encoding_.columns[3].levels == tuple(AGREEMENT)


class TestMissingCodes:
    @pytest.mark.parametrize(
        ("valid", "codes"),
        [
            (range(18, 91), [999]),
            (range(18, 81), [98, 99]),
            (range(18, 91), [-1]),
            (range(1, 8), [-99]),
            (range(1, 6), [8, 9]),
            (range(1, 6), [-9, -8, -1]),
            (range(11), [77, 88, 99]),
            (range(-3, 4), [-99, 99]),
            ([0, 1], [9]),
            (np.linspace(40, 130, 200), [999.9]),
            (np.linspace(-20, 35, 200), [-9999]),
        ],
    )
    def test_codes_are_found_with_their_counts(self, valid, codes):
        numbers = np.r_[np.random.default_rng(0).choice(valid, ROWS), np.repeat(codes, 12)]
        assert suspected_codes(numbers) == dict.fromkeys(codes, 12)

    @pytest.mark.parametrize("rows", [20, 100, 2000])
    def test_honest_columns_are_seldom_suspected(self, rows):
        rng = np.random.default_rng(0)
        makers = [
            lambda: rng.poisson(rng.uniform(0.3, 8), rows),
            lambda: rng.negative_binomial(1, rng.uniform(0.03, 0.6), rows),
            lambda: rng.normal(rng.uniform(0, 90), rng.uniform(1, 12), rows).round(),
            lambda: rng.integers(-2, 3, rows),
            lambda: rng.choice([3, 4, 5, 6, 8], rows),
            lambda: rng.integers(100, size=rows),
        ]
        assert np.mean([bool(suspected_codes(make())) for make in makers * 200]) < 0.005

    @pytest.mark.parametrize("types", [None, {"age": "real", "q": "ordinal"}])
    def test_the_warning_gives_a_line_that_mends_the_table(self, types):
        table = with_factor(age=lambda z: (45 + 10 * z).round(), q=item([1, 2, 3, 4, 5]))
        table.loc[:4, "age"], table.loc[:6, "q"] = 999, -99
        with pytest.warns(DataWarning, match="5 × 999 in 'age'; 7 × -99 in 'q'.*missing") as seen:
            TableEncoding.learn(table, types)
        mended = eval(str(seen[0].message).split("use ")[-1].rstrip("."))
        assert mended.isna().sum().tolist() == [0, 0, 0, 5, 7]
        assert TableEncoding.learn(mended, types).types["q"] == "ordinal"

    @pytest.mark.parametrize("ordered", [False, True])
    def test_dont_know_beside_a_scale_is_named(self, ordered):
        labels = [*AGREEMENT, "Don’t know"]
        cells = pd.Categorical(labels * 4, labels, ordered)
        with pytest.warns(DataWarning, match="4 × 'Don’t know' in 'q'"):
            TableEncoding.learn(pd.DataFrame({"q": cells}), None)

    def test_a_code_that_the_user_has_placed_is_not_questioned(self):
        table = pd.DataFrame({"q": [1, 2, 3, 99] * 9, "party": ["A", "B", "C", "Refused"] * 9})
        for declared in ("categorical", [1, 2, 3, 99]):
            assert TableEncoding.learn(table, {"q": declared}).columns[0].levels == (1, 2, 3, 99)


class TestWordsAmongMeasurements:
    @pytest.mark.parametrize("word", ["<0.5", "> 200", "≤0,1", "<LOD", "n.d.", "90+"])
    @pytest.mark.parametrize("n_numbers", [15, 400])
    def test_a_limit_stops_the_fit(self, word, n_numbers):
        cells = pd.Series([*(np.arange(n_numbers) / 10).astype(str), *[word] * 60], name="crp")
        with pytest.raises(DataError, match=f"'crp'.* in 60 rows, from row {n_numbers}.*a limit"):
            describe_column(cells)

    def test_a_refusal_stops_the_fit(self):
        with pytest.raises(DataError, match=r"'Refused' in 20 rows.*missing"):
            describe_column(pd.Series([*range(20, 60)] * 5 + ["Refused"] * 20, name="age"))

    def test_other_words_set_it_aside_unless_the_numbers_may_be_labels(self):
        weights = pd.Series([*np.arange(20) / 4] * 9 + ["too heavy"] * 40)
        assert describe_column(weights).reason == "numbers mixed with words"
        chromosomes = pd.Series([*map(str, range(1, 23)), "X", "Y"] * 9)
        assert describe_column(chromosomes).kind == "categorical"


rng = np.random.default_rng(0)
DAYS = pd.Series(pd.Timestamp("2019-01-01") + pd.to_timedelta(rng.integers(900, size=ROWS), "D"))


@pytest.mark.parametrize(
    ("name", "cells", "outcome"),
    [
        ("caseid", rng.integers(10**6, size=ROWS), "ids"),
        ("RESPID", rng.integers(10**6, size=ROWS), "ids"),
        ("hhid", rng.integers(90, size=ROWS), "ids"),
        ("SEQN", rng.integers(10**5, size=ROWS), "ids"),
        ("phone", rng.integers(2 * 10**6, 10**7, ROWS), "ids"),
        ("contact", rng.integers(2 * 10**9, 10**10, ROWS), "ids"),
        ("zip", rng.integers(10**4, 10**5, ROWS), "ids"),
        ("seen", DAYS.dt.strftime("%Y%m%d").astype(int), "dates"),
        ("wave", DAYS.dt.strftime("%Y%m").astype(int), "dates"),
        ("visit_date", rng.integers(43000, 45000, ROWS), "dates"),
        ("x", range(1, 13), "ids"),
        ("paid", rng.integers(10**4, 10**5, ROWS), "real"),
        ("uric_acid", rng.integers(200, 420, ROWS), "real"),
        ("pid", rng.integers(1, 8, ROWS), "ordinal"),
        ("phone_minutes", rng.integers(100, 900, ROWS), "real"),
        ("price", rng.integers(190_000, 210_000, ROWS), "real"),
        ("population", rng.integers(19 * 10**6, 21 * 10**6, ROWS), "real"),
        ("age", range(20, 80), "real"),
        ("pulse", [63, 65, 66, 68, 69, 71, 64, 73, 75, 76, 67, 78], "real"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_numbers_that_are_no_quantities_are_set_aside(name, cells, outcome):
    column = describe_column(pd.Series(cells, name=name))
    assert (column.reason or column.kind) == outcome


class TestTickBoxes:
    @pytest.mark.parametrize("tick", ["Bus", 1.0, True], ids=repr)
    @pytest.mark.parametrize("dtype", [None, "category"])
    def test_a_blank_is_an_answer(self, tick, dtype, tmp_path):
        table = with_factor(bus=lambda z: z > 0)
        boxes = table.assign(bus=pd.Series([tick if x else None for x in table.bus], dtype=dtype))
        with pytest.warns(DataWarning, match="not ticked.*'bus'"):
            fit(boxes).save(tmp_path / "model.safetensors")
        model = mixfa.load(tmp_path / "model.safetensors")
        np.testing.assert_allclose(model.score_samples(boxes), fit(table).score_samples(table))
        assert_series_equal(model.impute(boxes).bus, boxes.bus)
        drawn = model.sample(2000).bus
        assert set(drawn.dropna()) == {tick}
        assert drawn.notna().mean() == pytest.approx(table.bus.mean(), abs=0.04)

    def test_the_advice_for_a_doubtful_box_works(self):
        table = with_factor(q7=lambda z: np.where(z > 0, "Bus", None))
        with pytest.warns(DataWarning, match="'q7' .constant but for blanks.*type 'binary'"):
            TableEncoding.learn(table, None)
        assert fit(table, types={"q7": "binary"}).loadings_.loc["q7"].abs().item() > 0.5

    @pytest.mark.parametrize("value", [0, False, "No"])
    def test_an_event_that_never_happened_is_no_tick(self, value):
        assert describe_column(pd.Series([value, None] * 9), "binary").reason == "constant"

    def test_a_constant_gets_no_advice_that_cannot_work(self):
        table = with_factor(year=lambda z: np.where(z > -1, 2020, np.nan), one=lambda z: 1)
        with pytest.warns(DataWarning, match=r"'year', 'one' \(constant\)\.$"):
            TableEncoding.learn(table, None)


class TestFalseZeros:
    table = with_factor(spend=lambda z: np.where(z > 0, np.exp(5 + z), 0), q=item([0.0, 1, 2]))

    def test_the_zeros_of_pandas_sas_reader_are_zeros(self):
        from_sas = self.table.replace(0.0, SAS_ZERO)
        with pytest.warns(DataWarning, match="Read as 0.*'spend'"):
            model = fit(from_sas)
        expected = fit(self.table).score_samples(self.table)
        for rows in (from_sas, self.table):
            np.testing.assert_allclose(model.score_samples(rows), expected)

    def test_rounding_errors_are_pointed_out(self):
        table = self.table.assign(spend=self.table.spend.replace(0.0, 0.1 + 0.2 - 0.3))
        with pytest.warns(DataWarning, match=r"rounding error.*5\.6e-17 in 'spend'"):
            TableEncoding.learn(table, None)


def test_a_rare_level_in_the_held_out_rows_makes_no_tick_box():
    table = with_factor(rare=lambda z: np.where(z > 0, "right", None))
    test, _ = split_rows(ROWS, ROWS // 5, make_generator(0))
    table.loc[int(test[0]), "rare"] = "left"
    with_rare = held_out_metrics(fit(table), table, 0.2)
    assert with_rare == held_out_metrics(fit(table, types={"rare": "ignore"}), table, 0.2)
