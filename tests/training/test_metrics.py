import pytest
import torch

from mixfa.metrics import ImputationError, MeanCosineSimilarity, MeanLogLikelihood


def test_mean_log_likelihood_accumulates_with_weights():
    metric = MeanLogLikelihood()
    metric.update(torch.tensor([-1.0, -2.0]))
    metric.update(torch.tensor([-5.0]), torch.tensor([2.0]))
    assert metric.compute().item() == -13 / 4


def test_imputation_error_by_type_counts_only_hidden_cells_with_a_truth():
    kinds = ["real", "ordinal", "categorical", "categorical", "count"]
    metric = ImputationError(kinds, torch.tensor([2.0, 0.5, 1, 1, 1]))
    truth = torch.tensor([[0, 0, 0, 0, 0], [0, 0, 0, torch.nan, 0], [0, 0, 0, 0, 0]])
    imputed = torch.tensor([[6.0, 1, 2, 1, 9], [8, -2, 0, 1, 9], [99, 99, 99, 99, 9]])
    hidden = torch.tensor([[1, 1, 1, 1, 0], [1, 1, 1, 1, 0], [0, 0, 0, 0, 0]]).bool()
    for row in range(3):
        metric.update(imputed[row, None], truth[row, None], hidden[row, None])
    expected = {"real_rmse": 12.5**0.5, "ordinal_mae": 3.0, "categorical_error_rate": 0.75}
    assert {name: value.item() for name, value in metric.compute().items()} == pytest.approx(
        expected
    )


def test_mean_cosine_similarity_takes_the_best_matching_not_the_greedy_one():
    truth = torch.eye(3)[:, :2]
    assert MeanCosineSimilarity()(truth.flip(1) * torch.tensor([-3, 0.1]), truth) == 1
    estimate = torch.tensor([[0.8, 0.6], [0.6, 0.0], [0.0, 0.8]])
    assert MeanCosineSimilarity()(estimate, truth).item() == pytest.approx(0.6)
