"""A deep factor model's record, and the loadings and tables that follow from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mixfa.data.schema.columns import Column
from mixfa.errors import listing
from mixfa.estimators.core.rows import TrainingRows
from mixfa.estimators.factor.labels import EntryLabels
from mixfa.estimators.factor.rotation import target_frame
from mixfa.estimators.networks.fitting import NetworkRecord
from mixfa.models.classical.items import latent_moments
from mixfa.models.deep.diagnostics import as_classical, likelihood_error
from mixfa.models.deep.model import DeepFactorNetwork
from mixfa.models.factor.axes import choose_axes
from mixfa.models.factor.rotation import rotated
from mixfa.models.linalg import weighted_covariance
from mixfa.utils.chunks import row_slices

_MAX_ROWS, _MAX_ERROR_ROWS = 20_000, 100
_COLLAPSED = 0.05  # a reliability below this
_LARGE_ERROR = 0.01  # in nats for each cell of a row
Matrix = list[list[float]]


@dataclass(frozen=True, kw_only=True)
class DeepRecord(NetworkRecord):
    """The figures of a deep factor model's fit.

    The moments are those of the module's factors z. The reported factors are z @ ``axes``.
    """

    mean: list[float]  # under the prior, over the rows' covariates
    covariance: Matrix
    score_covariance: Matrix  # of the rows' posterior means
    posterior_covariance: Matrix  # averaged over the rows
    likelihood_error: float
    axes: Matrix
    factor_names: list[str]

    @property
    def reliability(self) -> pd.Series:
        """Var(E[z | x]) / (Var(E[z | x]) + E[Var(z | x)]) for each reported factor."""
        axes = np.array(self.axes)
        between = np.diag(axes.T @ self.score_covariance @ axes)
        within = np.diag(axes.T @ self.posterior_covariance @ axes)
        return pd.Series(between / (between + within), self.factor_names, name="reliability")

    @property
    def collapsed(self) -> list[str]:
        return [str(name) for name, value in self.reliability.items() if value < _COLLAPSED]

    @property
    def n_informed(self) -> int:
        """The number of directions in factor space that have not collapsed.

        A rotation can spread a collapsed direction over all the factors, so this counts the
        eigenvalues of Cov(z)⁻¹ Cov(E[z | x]) that reach the threshold.
        """
        ratio = np.linalg.solve(self.covariance, self.score_covariance)
        return int((np.linalg.eigvals(ratio).real >= _COLLAPSED).sum())

    def collapse_note(self) -> str | None:
        rank = len(self.factor_names)
        if names := self.collapsed:
            return (
                f"{len(names)} of the {rank} factors collapsed: {listing(names)}. Their scores "
                "hardly vary and mean nothing. Leave them out, or lower n_components."
            )
        if (count := self.n_informed) < rank:
            return (
                f"The scores of the {rank} factors vary in only {count} "
                f"direction{'s' * (count != 1)}, as the others collapsed. Lower n_components."
            )
        return None

    def error_note(self, n_columns: int) -> str | None:
        if not self.likelihood_error > _LARGE_ERROR * n_columns:
            return None
        return (
            "The log-likelihood is an estimate, and is too low by about "
            f"{self.likelihood_error:.2g} per row. Raise module_.n_draws before you compare it "
            "with another model's."
        )


def measure_factors(network: DeepFactorNetwork, rows: TrainingRows) -> dict[str, Any]:
    """Estimate a `DeepRecord`'s moments from a sample of the rows, on the module's own axes."""
    order = torch.randperm(len(rows.values))[:_MAX_ROWS]
    values, weights = rows.values[order], rows.weights[order] / rows.weights[order].sum()
    mean, prior_covariance = network.prior_moments(values, weights)
    few = slice(_MAX_ERROR_ROWS)
    return {
        "mean": mean.tolist(),
        "covariance": prior_covariance.tolist(),
        "score_covariance": weighted_covariance(network.encoder_means(values), weights).tolist(),
        "posterior_covariance": _mean_posterior_covariance(network, values, weights).tolist(),
        "likelihood_error": likelihood_error(network, values[few], weights[few]),
        "axes": torch.eye(len(mean)).tolist(),
        "factor_names": [f"factor_{number + 1}" for number in range(len(mean))],
    }


def _mean_posterior_covariance(
    network: DeepFactorNetwork, values: Tensor, sample_weight: Tensor
) -> Tensor:
    """Σ_i w_i Cov(z | x_i) under the encoder, of shape (factors, factors). The w_i sum to one."""
    rank, encoder = network.n_components, network.encoder
    total = values.new_zeros(rank, rank)
    for rows in row_slices(len(values), 4 * max(encoder.linear.in_features, values.shape[1])):
        _, log_scale, shear = encoder(values[rows])
        scale = sample_weight[rows, None].sqrt() * log_scale.exp()
        if shear is None:
            total += scale.square().sum(0).diag()
        else:
            root = scale[..., None] * shear
            total += torch.einsum("nik,njk->ij", root, root)
    return total


class Loadings:
    """A linear decoder's results, computed by viewing it as a classical factor model."""

    @torch.no_grad()
    def __init__(self, network: DeepFactorNetwork, record: DeepRecord, columns: list[Column]):
        mean, factor_covariance, self.axes = (
            network.prior.mean.new_tensor(x) for x in (record.mean, record.covariance, record.axes)
        )
        self.group, self.columns = as_classical(network, mean, factor_covariance), columns
        self.moments, self.names = latent_moments(self.group)[0], record.factor_names
        self.labels = EntryLabels.of_layout(self.group.layout, columns)

    @torch.no_grad()
    def raw(self) -> pd.DataFrame:
        return self.labels.frame(rotated(self.group.loadings(), self.axes), self.names)

    def standardised(self) -> pd.DataFrame:
        return self.labels.frame(self.moments.standardised(self.axes)[0], self.names)

    def correlation(self) -> pd.DataFrame:
        # Rounding would leave the zeros of an orthogonal rotation at 1e-16 or so.
        cells = self.moments.standardised(self.axes)[1].numpy(force=True).round(12) + 0.0
        return pd.DataFrame(cells, self.names, self.names)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            "standardised_loadings": self.standardised().rename_axis("column"),
            "loadings": self.raw().rename_axis("column"),
            "factor_correlation": self.correlation(),
        }

    def unit_axes(self) -> tuple[Tensor, list[str]]:
        """Unrotated axes with unit variances and mostly positive loadings, and their names."""
        axes = self.moments.covariance.diagonal().rsqrt().diag()
        return axes * self.group.layout.factor_signs(self.moments.standardised(axes)[0]), self.names

    def rotation(self, name: str | None, target: Any) -> tuple[Tensor, list[str]]:
        """The rotated axes, as a (factors, factors) matrix, and the factors' names."""
        matrix, names = None, self.names
        if name == "target":
            frame = target_frame(target, self.columns, len(names))
            matrix = self.axes.new_tensor(frame.to_numpy()[self.labels.order.argsort()])
            names = list(frame) if all(isinstance(factor, str) for factor in frame) else names
        return choose_axes(self.moments, self.group.layout, name, matrix), names
