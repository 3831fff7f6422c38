from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

from mixfa import DataError, nn
from mixfa.data.io import streaming
from mixfa.training import minibatches
from mixfa.utils.process_group import ProcessGroup

N = 5003
TYPES = {"row": "real"}


def numbered(n_rows=N):
    """Sorted, as files often are. Each cell follows from the row's number."""
    row = np.arange(n_rows)
    return pd.DataFrame(
        {
            "row": row.astype(float),
            "half": np.where(row < n_rows / 2, "first", "second"),
            "weight": 1.0 + row % 4,
            "vector": list(np.stack([row, -row], 1).astype(float)),
        }
    )


@pytest.fixture(params=["frame", "parquet"])
def source(request, tmp_path, monkeypatch):
    """With small buffers and samples, so that the table is many times their size."""
    monkeypatch.setattr(minibatches, "_CELLS_PER_BUFFER", 5000)
    monkeypatch.setattr(minibatches, "_CELLS_PER_BLOCK", 50)
    monkeypatch.setattr(streaming, "SAMPLED_CELLS", 2000)
    if request.param == "frame":
        return numbered()
    for number, rows in enumerate(np.array_split(np.arange(N), 3)):
        numbered().iloc[rows].to_parquet(tmp_path / f"{number}.parquet", row_group_size=701)
    return tmp_path


def module(source, **options):
    defaults = {"sample_weight": "weight", "covariates": ["vector"], "batch_size": 100}
    return nn.TableDataModule(source, TYPES, **defaults | options)


def joined(batches):
    return nn.Batch(*map(torch.cat, zip(*batches, strict=True)))


def numbers(batches):
    return joined(batches).values[:, 0].long().numpy()


def test_each_row_comes_once_an_epoch_with_its_own_weight_and_covariates(source):
    data = module(source, validation=0.2)
    assert data.is_validation.sum() == round(0.2 * N)
    assert not data.is_validation[data.values[:, 0].long()].any()
    for loader, is_own in [
        (data.train_dataloader(), ~data.is_validation),
        (data.val_dataloader(), data.is_validation),
    ]:
        batches = list(loader)
        rows, (values, weights, covariates) = numbers(batches), joined(batches)
        assert sorted(rows) == list(np.flatnonzero(is_own))
        assert len(batches) == len(loader) == -(-is_own.sum() // 100)
        assert np.ptp([len(batch.values) for batch in batches]) <= 1
        np.testing.assert_array_equal(values[:, 1], rows >= N / 2)
        np.testing.assert_array_equal(covariates, np.stack([rows, -rows], 1))
        np.testing.assert_allclose(weights, (1 + rows % 4) / (1 + rows % 4).mean(), rtol=1e-6)


def test_a_sorted_table_is_mixed_afresh_in_each_epoch_as_the_seed_says(source):
    data = module(source)
    first, second = (list(data.train_dataloader()) for _ in range(2))
    assert all(0.2 < batch.values[:, 1].mean() < 0.8 for batch in first)
    assert abs(np.corrcoef(numbers(first), numbers(second))[0, 1]) < 0.15
    assert (numbers(module(source).train_dataloader()) == numbers(first)).all()
    assert (module(source, random_state=1).is_validation != data.is_validation).any()


@pytest.mark.parametrize("size", [2, 3, 7])
def test_processes_share_the_rows_exactly_and_take_as_many_steps(source, size):
    shares = []
    for rank in range(size):
        data = module(source, batch_size=50)
        state = SimpleNamespace(status="running")
        strategy = SimpleNamespace(root_device=torch.device("cpu"))
        data.trainer = SimpleNamespace(
            global_rank=rank, world_size=size, current_epoch=0, state=state, strategy=strategy
        )
        assert data._process_group == ProcessGroup(rank, size)
        shares.append((list(data.train_dataloader()), list(data.val_dataloader())))
    splits = zip(*shares, strict=True), (~data.is_validation, data.is_validation)
    for by_rank, is_own in zip(*splits, strict=True):
        batches = [batch for own in by_rank for batch in own]
        assert sorted(numbers(batches)) == list(np.flatnonzero(is_own))
        assert len({len(own) for own in by_rank}) == 1
        assert max(len(batch.values) for batch in batches) <= 50
        assert joined(batches).weights.mean() == pytest.approx(1)


def test_validation_rows_may_be_another_table_or_none(source):
    data = module(numbered(200), validation=source)
    assert (len(numbers(data.train_dataloader())), len(numbers(data.val_dataloader()))) == (200, N)
    assert list(module(source, validation=0).val_dataloader()) == []


def test_a_sample_of_large_files_stands_for_all_their_rows(source):
    data = module(source)
    assert len(data.values) == 4503 if isinstance(source, pd.DataFrame) else len(data.values) < 600
    assert (data.weights * data.values[:, 0]).mean() == pytest.approx(N / 2, rel=0.1)


def test_a_network_that_changes_its_batch_does_not_change_the_table():
    data = module(numbered())
    for loader in (data.train_dataloader, data.val_dataloader):
        for batch in loader():
            batch.values.fill_(torch.nan)
        assert not joined(loader()).values.isnan().any()


def test_weights_may_be_an_array_and_the_encoding_an_earlier_one():
    table = numbered(100)[["half", "row"]]
    encoding = nn.TableEncoding.learn(table, TYPES)
    weights = pd.Series(np.arange(1.0, 51), range(50, 100))[::-1]
    data = nn.TableDataModule(table[50:], encoding=encoding, sample_weight=weights, validation=0)
    assert (data.values[:, 0] == 1).all()  # "second", though it is now the only level
    torch.testing.assert_close(data.weights, (data.values[:, 1] - 49) / 25.5)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"validation": 1.0}, "fraction"),
        ({}, {"validation": 0.999}, "none is left"),
        ({}, {"batch_size": 0}, "batch_size"),
        ({}, {"random_state": None}, "random_state"),
        ({}, {"dtype": torch.bfloat16}, "autocast"),
        ({}, {"sample_weight": "wieght"}, "Did you mean 'weight'"),
        ({}, {"covariates": ["vector", "half"]}, "get_dummies"),
        ({}, {"validation": numbered(20).assign(vector=1.0)}, "same length"),
        ({"weight": -1.0}, {}, "not negative"),
        ({"weight": 0.0}, {}, "Every sample_weight"),
        ({"vector": [[1.0]] * 99 + [[1.0, 2.0]]}, {}, "one length"),
        ({"vector": [1.0] * 99 + [None]}, {}, "gap in row 99"),
        ({"row": np.arange(100) * 1e38}, {}, "'row'.*torch.float64"),
        ({"row": 0.1 ** np.arange(100)}, {}, "too small"),
    ],
)
def test_bad_input_is_refused_with_its_fix(change, options, message):
    with pytest.raises(DataError, match=message):
        module(numbered(100).assign(**change), **options)


@pytest.mark.parametrize("is_streamed", [False, True])
def test_a_row_that_a_column_needs_in_order_to_vary_is_not_held_out(is_streamed, tmp_path):
    table = pd.DataFrame(np.eye(40, 10)).add_prefix("x")
    table.to_parquet(tmp_path / "table.parquet")
    source = tmp_path / "table.parquet" if is_streamed else table
    data = nn.TableDataModule(source, {"*": "real"}, validation=0.5)
    assert joined(data.train_dataloader()).values.sum() == data.values.sum() == 10
    assert len(numbers(data.val_dataloader())) == data.is_validation.sum() > 10


def test_a_row_of_weight_zero_is_a_row_of_gaps():
    table = numbered(100)
    table.loc[7, ["row", "weight"]] = 1e60, 0.0
    data = module(table, validation=0, covariates=["vec*"])
    assert data.values.isnan().all(1).nonzero().tolist() == [[7]]
