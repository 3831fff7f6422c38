"""How well held-out ratings are predicted and ranked."""

from torch import Tensor
from torchmetrics import MeanSquaredError
from torchmetrics.retrieval import RetrievalRecall


def rating_metrics(
    predicted: Tensor, true: Tensor, columns: Tensor, liked_above: float, top: int = 10
) -> dict[str, float]:
    """The mean squared error, and the recall of each column's liked rows among its ``top``.

    A column's candidates are its own held-out rows. One that likes none of them is left out.
    """
    recall = RetrievalRecall(top_k=top, empty_target_action="skip")
    # torchmetrics takes a score of zero or less to mean that nothing was retrieved.
    recall.update(predicted - predicted.min() + 1, true > liked_above, columns)
    return {
        "mse": float(MeanSquaredError()(predicted, true)),
        f"recall@{top}": float(recall.compute()),
    }
