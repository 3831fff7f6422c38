"""Items that are typed together: long scales, unused answers, booklets and worded ends."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mixfa
from mixfa import DataWarning
from mixfa.data.schema.additions import extended_columns
from mixfa.data.schema.encoding import TableEncoding
from mixfa.data.schema.inference import describe_column
from mixfa.data.schema.scales import scale_order

ROWS = 400
WORDS = ["calm", "tense", "alert", "sleepy", "cheerful", "afraid"]
NAMINGS = {
    "stem": [f"pain{i}" for i in range(6)],
    "generic": [f"q{i}" for i in range(6)],
    "grid": [f"Rate these [{word}]" for word in WORDS],
    "words": WORDS,
    "array": list(range(6)),
}
AGREEMENT = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]


def latent(n_items=6, seed=8):
    rng = np.random.default_rng(seed)
    return 0.8 * rng.normal(size=(ROWS, 1)) + 0.6 * rng.normal(size=(ROWS, n_items))


def ratings(means, low, high, names=NAMINGS["stem"], spread=2.0):
    cells = np.clip(np.round(spread * latent(len(means)) + means), low, high)
    return pd.DataFrame(cells.astype(int), columns=names)


def learn(table, types=None):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return {column.name: column for column in TableEncoding.learn(table, types).columns}


def kinds(table, types=None):
    return [column.kind for column in learn(table, types).values()]


class TestLongScales:
    @pytest.mark.parametrize("low", [0, 1])
    @pytest.mark.parametrize("position", [0, 3, 5])
    @pytest.mark.parametrize("naming", NAMINGS)
    def test_an_item_at_the_floor_is_ordinal(self, naming, position, low):
        table = ratings([5, 5, 6, 5, 5, 2], low, [10] * 5 + [8])
        table = table.iloc[:, np.roll(range(6), position + 1)].set_axis(NAMINGS[naming], axis=1)
        assert describe_column(table.iloc[:, position]).kind == "count"
        columns = list(learn(table).values())
        assert [column.kind for column in columns] == ["ordinal"] * 6
        assert columns[position].levels == tuple(range(low, 9))
        assert columns[position].answers == tuple(range(low, 11))

    def test_a_battery_whose_items_are_all_skewed(self):
        assert kinds(ratings([2] * 6, 0, 10, spread=3.5)) == ["ordinal"] * 6

    @pytest.mark.parametrize("name", ["visits", "n_falls", "accidents", "pain_days"])
    @pytest.mark.parametrize("naming", ["stem", "generic", "words"])
    def test_a_count_beside_a_battery_stays_one(self, naming, name):
        table = ratings([5] * 6, 0, 10, NAMINGS[naming])
        rate = np.exp(0.7 + 0.5 * latent().mean(1))
        table[name] = np.random.default_rng(0).poisson(rate).clip(max=9)
        assert kinds(table) == ["ordinal"] * 6 + ["count"]

    def test_an_unrelated_count_in_an_array_stays_one(self):
        table = ratings([5] * 6, 0, 10, NAMINGS["array"])
        table[6] = np.random.default_rng(0).poisson(2.5, ROWS).clip(max=9)
        assert kinds(table) == ["ordinal"] * 6 + ["count"]

    @pytest.mark.parametrize("rate", [2.5, 3, 4])
    def test_repeated_counts_keep_their_types(self, rate):
        table = pd.DataFrame(np.random.default_rng(0).poisson(rate, (ROWS, 8))).add_prefix("fits")
        assert kinds(table) == [describe_column(cells).kind for _, cells in table.items()]

    @pytest.mark.parametrize("highest_rate", [3, 8])
    def test_the_counts_of_many_words_keep_their_types(self, highest_rate):
        rng = np.random.default_rng(0)
        rates = highest_rate * rng.random(300) ** 2
        table = pd.DataFrame(rng.poisson(rates, (ROWS, 300))).add_prefix("word")
        assert kinds(table) == [describe_column(cells).kind for _, cells in table.items()]

    def test_a_declared_type_is_kept(self):
        table = ratings([5, 5, 5, 5, 5, 2], 1, [10] * 5 + [8])
        assert kinds(table, {"pain5": "count"}) == ["ordinal"] * 5 + ["count"]

    def test_an_item_added_by_fine_tuning_joins_its_battery(self):
        table = ratings([5, 5, 5, 5, 5, 2], 1, [10] * 5 + [8])
        fitted = TableEncoding.learn(table.iloc[:, :5], None).columns
        *old, new = extended_columns(fitted, table, None, ())
        assert (tuple(old), new.kind, new.answers) == (fitted, "ordinal", tuple(range(1, 11)))


class TestUnusedAnswers:
    @pytest.mark.parametrize("naming", NAMINGS)
    @pytest.mark.parametrize("used", [(2, 3, 4, 5), (1, 2, 4, 5), (3, 4, 5), (4, 5)], ids=str)
    @pytest.mark.parametrize("n_lacking", [1, 4])
    def test_an_item_knows_the_answers_of_its_battery(self, naming, used, n_lacking):
        table = ratings([3] * 6, 1, 5, NAMINGS[naming], spread=1.2)
        lacking = table.columns[-n_lacking:]
        table[lacking] = table[lacking].where(table[lacking].isin(used), 4)
        columns = list(learn(table).values())
        assert {column.answers for column in columns} == {(1, 2, 3, 4, 5)}
        assert columns[-1].levels == used

    @pytest.mark.parametrize("other", [(0, 1), (1, 2), (0, 3), (0, 10), (-2, 2)], ids=str)
    def test_batteries_with_other_scales_stay_apart(self, other):
        first = ratings([3] * 3, 1, 5, ["q1", "q2", "q3"])
        second = ratings([np.mean(other)] * 3, *other, ["q4", "q5", "q6"], spread=3)
        for column in learn(first.join(second)).values():
            assert column.answers[: len(column.levels)] == column.levels

    def test_a_short_count_does_not_shift_a_battery(self):
        table = ratings([3] * 6, 1, 5).assign(siblings=np.arange(ROWS) % 6)
        assert not any(column.scale for column in learn(table).values())

    def test_worded_answers(self):
        table = ratings([2] * 6, 0, 4, WORDS).map(AGREEMENT.__getitem__)
        table["calm"] = table["calm"].replace("Strongly disagree", "Disagree")
        table["alert"] = table["alert"].replace("Neutral", "Agree")
        columns = learn(table)
        assert {column.answers for column in columns.values()} == {tuple(AGREEMENT)}
        assert columns["calm"].levels == tuple(AGREEMENT[1:])

    def test_the_answers_are_saved(self, tmp_path):
        table = ratings([3] * 6, [1] * 5 + [2], 5)
        model = mixfa.MixedFactorAnalysis(1, n_init=1, random_state=0).fit(table)
        model.save(tmp_path / "model.safetensors")
        column = mixfa.load(tmp_path / "model.safetensors").encoding_.columns[5]
        assert (column.levels, column.answers) == ((2, 3, 4, 5), (1, 2, 3, 4, 5))


class TestBooklets:
    @staticmethod
    def booklets(names, omitted=0.0):
        table = pd.DataFrame((latent() > 0).astype(float), columns=names)
        table.iloc[:, 5] = 1.0
        table.iloc[: ROWS // 2, 3:] = table.iloc[ROWS // 2 :, :2] = np.nan
        return table.mask(np.random.default_rng(0).random(table.shape) < omitted)

    @pytest.mark.parametrize("omitted", [0, 0.1])
    @pytest.mark.parametrize("naming", NAMINGS)
    def test_an_item_that_all_solved_is_set_aside(self, naming, omitted):
        table = self.booklets(NAMINGS[naming], omitted)
        with pytest.warns(DataWarning, match="Set aside.*constant but for blanks"):
            assert TableEncoding.learn(table, None).columns[5].kind == "ignore"

    def test_items_given_at_random(self):
        table = pd.DataFrame((latent() > 0) * 1.0).add_prefix("item").assign(item5=1.0)
        table = table.mask(np.random.default_rng(0).random(table.shape) < 0.4)
        assert kinds(table) == ["binary"] * 5 + ["ignore"]

    def test_only_its_own_type_confirms_a_box(self):
        table = self.booklets(NAMINGS["stem"])
        assert learn(table, {"pain*": "binary"})["pain5"].kind == "ignore"
        assert learn(table, {"pain5": "binary"})["pain5"].is_tick_box

    def test_true_boxes_are_kept(self):
        ticks = pd.DataFrame(np.where(latent(3, seed=1) > 0, 1, np.nan)).add_prefix("owns")
        follow_ups = pd.DataFrame((latent(2, seed=2) > 0) * 1.0).add_prefix("why")
        follow_ups = follow_ups.where(ticks["owns0"].notna(), axis=0)
        columns = learn(self.booklets(NAMINGS["stem"]).join(ticks).join(follow_ups))
        assert [name for name, column in columns.items() if column.is_tick_box] == list(ticks)


class TestWordedEnds:
    @pytest.mark.parametrize(
        "scale",
        [
            "1 - Not at all|2|3|4|5 - Extremely",
            "1\nNot at all|2|3|4|5\nExtremely",
            "Not at all|2|3|4|Extremely",
            "Not at all|2|Somewhat|4|Very much",
            "Not at all|2|3|4",
            "2|3|4|Strongly agree",
            "Never|2|Always",
            "Strongly disagree 1|2|3|4|Strongly agree 5",
            "Strongly agree 1|2|3|4|Strongly disagree 5",
            "Cold = 1|2|3|4|Hot = 5",
            "Against -2|-1|0|1|For +2",
            "Strongly disagree|2|3|Neither agree nor disagree|5|6|Strongly agree",
            "Not at all likely|1|2|3|4|5|6|7|8|9|Extremely likely",
            "No pain|1|2|3|4|5|6|7|8|9|Worst pain imaginable",
            "Gar nicht|2|3|4|Sehr stark",
            "Trifft gar nicht zu|2|3|4|Trifft voll zu",
        ],
    )
    def test_the_order_is_found(self, scale):
        labels = scale.split("|")
        column = describe_column(pd.Series(np.random.default_rng(0).permutation(labels * 3)))
        assert (column.kind, column.levels) == ("ordinal", tuple(labels))

    @pytest.mark.parametrize(
        "labels",
        ["Cat|2|3|Dog", "1|2|3|Refused", "1|2|3|No data", "1|2|3|Other", "f|4|r", "Site 1|Site 2"],
    )
    def test_no_order_is_made_up(self, labels):
        assert scale_order(labels.split("|")) is None

    def test_a_file_whose_worded_ends_are_rare_or_unused(self, tmp_path):
        scale = ["Not at all", "2", "3", "4", "Extremely"]
        table = ratings([2] * 6, [0] * 5 + [1], [4] * 5 + [3], spread=0.7).map(scale.__getitem__)
        table.to_csv(tmp_path / "answers.csv", index=False)
        columns = list(learn(mixfa.read_table(tmp_path / "answers.csv")).values())
        assert {tuple(map(str, column.answers)) for column in columns} == {tuple(scale)}
        assert [column.levels for column in columns[4:]] == [tuple(scale), (2, 3, 4)]

    @pytest.mark.parametrize("ends", [AGREEMENT[::4], AGREEMENT[::-4]], ids=["up", "down"])
    @pytest.mark.parametrize("types", [None, {"pain*": "ordinal"}])
    def test_the_answers_show_which_end_is_1(self, ends, types):
        scale = [ends[0], "2", "3", "4", ends[1]]
        table = ratings([2] * 6, 0, 4, spread=1.2)
        table.iloc[:, :3] = 4 - table.iloc[:, :3]  # items that are worded in reverse
        columns = learn(table.map(scale.__getitem__), types).values()
        assert {column.levels for column in columns} == {tuple(scale)}
