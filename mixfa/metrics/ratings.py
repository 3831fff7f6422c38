"""How well held-out ratings are predicted and ranked."""

from torch import Tensor
from torchmetrics import MeanSquaredError
from torchmetrics.retrieval import RetrievalRecall


def rating_metrics(
    predicted: Tensor, true: Tensor, columns: Tensor, liked_above: float, top: int = 10
) -> dict[str, float]:
    """The mean squared error of held-out ratings, and the mean recall at ``top``.

    ``predicted``, ``true`` and ``columns`` are (ratings,), and ``columns`` identifies each rating's
    user. A user's held-out items are ranked by prediction, and those rated above ``liked_above``
    are relevant. Users with no relevant item are left out of the recall.
    """
    recall = RetrievalRecall(top_k=top, empty_target_action="skip")
    # torchmetrics takes a score of zero or less to mean that nothing was retrieved.
    recall.update(predicted - predicted.min() + 1, true > liked_above, columns)
    return {
        "mse": float(MeanSquaredError()(predicted, true)),
        f"recall@{top}": float(recall.compute()),
    }
