"""The base of the estimators that give each row latent scores."""

from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import pandas as pd
import torch
from sklearn.base import TransformerMixin
from torch import Tensor

from mixfa.data.frames import Table, as_frame
from mixfa.data.headers import with_names
from mixfa.data.schema.columns import checked_numbers
from mixfa.data.schema.encoding import require_columns
from mixfa.errors import DataError
from mixfa.estimators.core.result import RecordT
from mixfa.estimators.core.table import TableEstimator
from mixfa.models.protocols import LatentModule

LatentModuleT = TypeVar("LatentModuleT", bound=LatentModule)


class LatentEstimator(TransformerMixin, TableEstimator[LatentModuleT, RecordT]):
    """An estimator whose module also has ``scores`` and ``decode``."""

    _component_name: ClassVar[str] = "factor"

    @property
    def n_components_(self) -> int:
        """The number of latent variables, which is the number of columns that `transform` gives."""
        return cast(Any, self.module_).n_components

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Get the names of `transform`'s columns.

        Parameters
        ----------
        input_features : None
            Ignored. It is there for scikit-learn's pipelines.

        Returns
        -------
        ndarray of str
            One for each latent variable, such as "factor_1" or "source_1".
        """
        names = [f"{self._component_name}_{k + 1}" for k in range(self.n_components_)]
        return np.array(names, dtype=object)

    def transform(self, X: Table) -> pd.DataFrame:
        """Compute each row's latent scores: the posterior mean, unless the model says otherwise.

        Parameters
        ----------
        X : DataFrame or array
            The rows, which may have gaps. Columns are matched by name.

        Returns
        -------
        DataFrame of shape (rows, latents)
            With the table's index.
        """
        scores, index = self._map_rows(self._scores, X)
        return pd.DataFrame(scores, index, list(self.get_feature_names_out()))

    def transform_encoded(self, values: Tensor) -> Tensor:
        """Compute the scores of `transform` from a tensor, keeping any gradients.

        Parameters
        ----------
        values : Tensor of shape (rows, modelled columns)
            As `encode` gives it.

        Returns
        -------
        Tensor of shape (rows, latents)
            On the same axes as `transform`.
        """
        return self._scores(values)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []  # the scores are a DataFrame of float64
        return tags

    def _scores(self, values: Tensor) -> Tensor:
        """The (rows, latents) scores on the reported axes, which may not be the module's."""
        return self.module_.scores(values)

    def _decode(self, scores: Tensor) -> Tensor:
        """The inverse of ``_scores``: the most typical encoded row at each point."""
        return self.module_.decode(scores)

    def _row_results(self, X: Table) -> dict[str, pd.DataFrame]:
        return super()._row_results(X) | {"scores": self.transform(X)}

    def inverse_transform(self, X: Table) -> pd.DataFrame:
        """Compute the most typical row at each point of the latent space.

        Parameters
        ----------
        X : DataFrame or array of shape (rows, latents)
            Scores, as `transform` gives them.

        Returns
        -------
        DataFrame
            The modelled columns, with the fitted table's labels and dtypes.
        """
        names = list(self.get_feature_names_out())
        frame = with_names(as_frame(X, names), names)
        require_columns(names, list(frame.columns), "inverse_transform needs the scores")
        scores = np.column_stack([checked_numbers(frame[name], "real") for name in names])
        if np.isnan(scores).any():
            row, column = np.argwhere(np.isnan(scores))[0]
            raise DataError(
                f"Score {names[column]!r} is missing in row {frame.index[row]}. "
                "Give every score; 0 is the average."
            )
        with torch.no_grad():
            values = self._decode(torch.from_numpy(scores).to(self._device))
        return self._fit.encoding.decode(self._completion.whole_rows(values), frame.index)
