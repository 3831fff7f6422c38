from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mixfa
from mixfa.data.io import streaming
from mixfa.data.io.streaming import ParquetRows
from tables import MIXED_TYPES, mixed_table


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(streaming, "SAMPLED_CELLS", 8000)


def test_a_folder_gives_the_fit_of_the_table_in_memory(tmp_path):
    table = mixed_table()
    table[:170].to_parquet(tmp_path / "a.parquet", row_group_size=60)
    table[170:].to_parquet(tmp_path / "b.parquet")
    model = mixfa.MMFA(2, types=MIXED_TYPES, random_state=0)
    expected = model.fit(table).types_, model.transform(table)
    assert model.fit_parquet(tmp_path).types_ == expected[0]
    np.testing.assert_allclose(model.transform(table), expected[1], atol=1e-8)


def test_the_sample_has_every_level_and_extreme_with_correct_weights(tmp_path, small_sample):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "kind": rng.choice(["a", "b", "rare", None], 50_000, p=[0.6, 0.3, 0.0004, 0.0996]),
            "size": rng.lognormal(size=50_000),
            "sparse": np.where(np.arange(50_000) % 40, np.nan, rng.normal(size=50_000)),
            "flag": np.arange(50_000) == 41_234,
        }
    )
    table.loc[777, "size"] = -1.0
    table.to_parquet(tmp_path / "table.parquet", row_group_size=9000)
    sample, weights = ParquetRows(tmp_path / "table.parquet").sample(rng)
    assert len(sample) < 2500
    pd.testing.assert_frame_equal(sample, table.loc[sample.index])
    assert {777, 41_234, table["size"].idxmax()} < set(sample.index)
    assert sample["sparse"].count() > 70
    counts = pd.Series(weights, sample.index).groupby(sample["kind"]).sum()
    assert counts["rare"] == (table["kind"] == "rare").sum()
    np.testing.assert_allclose(counts, table["kind"].value_counts().sort_index(), rtol=0.15)


def test_the_fit_uses_all_the_rows_and_not_only_the_sample(tmp_path, small_sample):
    table = mixed_table(rows=20_000)[["height", "weight", "smoker", "region"]]
    table.to_parquet(tmp_path / "table.parquet")
    model = mixfa.MMFA(2, random_state=0)
    expected = model.fit(table).objective_
    # A fit of the 2,000 sampled rows alone would be about 0.03 away.
    assert model.fit_parquet(tmp_path / "table.parquet").objective_ == pytest.approx(
        expected, abs=3e-3
    )


def test_mistakes_are_named(tmp_path, small_sample):
    table = pd.DataFrame(np.random.default_rng(0).poisson(3.0, (9000, 2)), columns=["a", "b"]) / 1
    table.loc[8765, "a"] = 2.5
    table.to_parquet(path := tmp_path / "table.parquet", row_group_size=1000)
    table.to_csv(tmp_path / "table.csv")
    model = mixfa.MMFA(1, types={"a": "count"})
    for arguments, message in [
        ((tmp_path / "table.csv",), "Name a Parquet file"),
        ((tmp_path / "absent",), "Name a Parquet file"),
        ((path, ["a", "c"]), "columns names 'c'"),
        ((path,), r"2\.5 in row 8765"),
    ]:
        with pytest.raises(mixfa.DataError, match=message):
            model.fit_parquet(*arguments)
    with pytest.raises(mixfa.DataError, match="TMPDIR"):
        streaming.disk_tensor(2**40, 2**10)


def test_columns_of_every_dtype_and_hive_folders_are_read_as_in_memory(tmp_path):
    count, rng = np.arange(400), np.random.default_rng(0)
    is_missing = rng.random(400) < 0.1
    table = pa.table(
        {
            "real": np.where(is_missing, np.nan, rng.normal(size=400)),
            "small": pa.array(rng.poisson(9, 400).astype("uint8"), mask=is_missing),
            "flag": pa.array(rng.random(400) < 0.5, mask=is_missing),
            "price": [Decimal(int(number)) / 100 for number in rng.integers(10**6, size=400)],
            "word": pa.array(rng.choice(["a", "b", "c"], 400), mask=is_missing).dictionary_encode(),
            "when": count.astype("datetime64[D]"),
            "tags": [[int(number)] for number in count],
            "nothing": pa.nulls(400),
            "site": np.where(count < 150, "north", "south"),
        }
    )
    pq.write_to_dataset(table, tmp_path, ["site"], row_group_size=64)
    (tmp_path / "_SUCCESS").touch()
    frame, model = table.to_pandas(), mixfa.MMFA(1, random_state=0)
    with pytest.warns(mixfa.DataWarning, match="Set aside: 'when'"):
        expected = model.fit(frame).types_, model.score(frame)
    with pytest.warns(mixfa.DataWarning, match="Set aside: 'when'"):
        assert model.fit_parquet(tmp_path).types_ == expected[0]
    assert model.score(frame) == pytest.approx(expected[1], abs=1e-6)


def test_files_that_disagree_or_are_damaged_are_named(tmp_path):
    table = mixed_table()[["height", "weight"]].reset_index(drop=True)
    table.to_parquet(tmp_path / "a.parquet")
    for other, message in [
        (table.rename(columns={"weight": "mass"}), "b.parquet has other columns"),
        (table.assign(weight="heavy"), "b.parquet"),
    ]:
        other.to_parquet(tmp_path / "b.parquet")
        with pytest.raises(mixfa.DataError, match=message):
            mixfa.MMFA(1).fit_parquet(tmp_path)
    whole = (tmp_path / "a.parquet").read_bytes()
    (tmp_path / "b.parquet").write_bytes(whole[:4] + bytes(2000) + whole[2004:])
    with pytest.raises(mixfa.DataError, match=r"b\.parquet"):
        mixfa.MMFA(1).fit_parquet(tmp_path)
