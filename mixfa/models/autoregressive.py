"""An any-order autoregressive model of a table's rows (Uria, Murray and Larochelle, 2014).

One network predicts every hidden cell from the cells that it is shown. Throughout, ``values`` is
(rows, columns and then covariates), with NaN in gaps.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from mixfa.nn.covariates import CovariateEmbedding
from mixfa.nn.distribution import TableDistribution
from mixfa.nn.embedding import TableEmbedding
from mixfa.nn.layers import Readout
from mixfa.nn.shortcuts import Shortcuts
from mixfa.utils.chunks import row_slices

_SHARE_IN_ORDER = 0.3  # the share of a batch that is shown its first columns, not random ones


class AutoregressiveNetwork(nn.Module):
    """p(x) = Π_j p(x_j | the observed cells before j in ``order``).

    Attributes
    ----------
    order : Tensor of shape (columns,)
        The order in which columns are scored and drawn. The most complete columns come first, so
        that a column is drawn after those on which its gaps may depend.
    gap_weight : Parameter of shape (columns, width)
        In training, the embedding of a cell that was chosen to be shown but is missing. If it
        looked like a hidden cell, rows with gaps would be over-represented among the examples in
        which few cells are shown.
    """

    def __init__(
        self,
        embedding: TableEmbedding,
        covariates: CovariateEmbedding | None,
        body: nn.Module,
        shortcuts: Shortcuts,
        readout: Readout,
    ) -> None:
        super().__init__()
        self.embedding, self.covariates = embedding, covariates
        self.body, self.shortcuts, self.readout = body, shortcuts, readout
        self.n_columns, width = embedding.slope.shape
        self.bias = nn.Parameter(0.5 * torch.randn(width))
        self.gap_weight = nn.Parameter(torch.zeros(self.n_columns, width))
        self.order: Tensor = nn.Buffer(torch.arange(self.n_columns))

    def order_by(self, n_gaps: Tensor) -> None:
        """Put the columns in order of their number of gaps, of shape (columns,)."""
        self.order = n_gaps.argsort(stable=True)

    def _features(self, cells: Tensor, values: Tensor, offset: Tensor | float = 0.0) -> Tensor:
        """Compute the readout's input from the shown ``cells`` and the covariates in ``values``."""
        hidden = self.embedding(cells) + self.bias + offset
        if self.covariates is not None:
            hidden = hidden + self.covariates(values[:, self.n_columns :])
        hidden = self.body(hidden)
        return torch.cat([hidden, self.shortcuts(cells).to(hidden)], 1)

    def _masks(self, n_rows: int, in_order: bool) -> tuple[Tensor, Tensor]:
        """Draw which cells to show, (rows, columns), and each row's weight 1 / ((D − d) π(d)).

        The notation is that of `forward`.
        """
        size, device = self.n_columns, self.bias.device
        chances = torch.arange(size, 0, -1, device=device).to(self.bias).rsqrt()
        chances = chances / chances.sum()
        # Stratified, which takes most of the noise out of a batch's mean.
        strata = torch.randperm(n_rows, device=device) + torch.rand_like(chances[:1])
        n_shown = torch.bucketize(strata / n_rows, chances.cumsum(0)[:-1])
        orders = self.order if in_order else torch.rand(n_rows, size, device=device)
        return orders.argsort(-1) < n_shown[:, None], 1 / ((size - n_shown) * chances[n_shown])

    def _hidden_log_prob(self, values: Tensor, is_shown: Tensor) -> Tensor:
        """Σ log p(x_j | the shown cells) over the hidden j, of shape (rows,)."""
        cells = values[:, : self.n_columns]
        gaps = (is_shown & cells.isnan()).to(self.gap_weight) @ self.gap_weight
        features = self._features(cells.masked_fill(~is_shown, torch.nan), values, gaps)
        return self.readout(features).log_prob(cells.masked_fill(is_shown, torch.nan))

    def forward(self, values: Tensor) -> Tensor:
        """An unbiased estimate of each row's log-likelihood, averaged over all orders: (rows,).

        With d of the D columns shown at random, and d drawn with probability π(d), it is

            Σ log p(x_j | the shown cells) / ((D − d) π(d)), over the hidden j.

        Its variance is least for π(d) ∝ (D − d)^(−1/2).
        """
        is_shown, weights = self._masks(len(values), in_order=False)
        return weights * self._hidden_log_prob(values, is_shown)

    def training_terms(self, values: Tensor) -> dict[str, Tensor]:
        """Compute the log-likelihood and the loss for a `TrainingPlan`, each of shape (rows,).

        Some rows are shown the first columns of ``order``, because every synthetic row is drawn
        from those few conditionals. Their terms do not estimate the likelihood, so in the logged
        log-likelihood the mean of the other rows stands in for them.
        """
        values = values if self.covariates is None else self.covariates.hide(values)
        if not self.training:
            return {"log_likelihood": self(values)}
        count = int(_SHARE_IN_ORDER * len(values))
        masks = self._masks(count, in_order=True), self._masks(len(values) - count, in_order=False)
        is_shown, weights = (torch.cat(parts) for parts in zip(*masks, strict=True))
        terms = weights * self._hidden_log_prob(values, is_shown)
        estimates = torch.cat([terms[count:].mean().expand(count), terms[count:]])
        return {"log_likelihood": estimates, "loss": -terms}

    def _steps(
        self, is_wanted: Tensor
    ) -> Iterator[tuple[int, Tensor, Callable[[Tensor], TableDistribution]]]:
        """Yield each column in order, with a chunk of the rows that want it and its readout."""
        for column in self.order.tolist():
            (rows,) = is_wanted[:, column].nonzero(as_tuple=True)
            if len(rows):
                readout = self.readout.of_column(column)
                for chunk in row_slices(len(rows), self._row_size):
                    yield column, rows[chunk], readout

    @property
    def _row_size(self) -> int:
        """The elements per row from which a chunk's size follows, so that it stays in the cache."""
        widest = max(max(head.widths) for head in self.readout.likelihood._heads)
        return 8 * max(len(self.bias), self.n_columns, widest)

    def log_prob(self, values: Tensor) -> Tensor:
        """log p(each row's observed cells), of shape (rows,). It takes a pass for each column."""
        cells, place = values[:, : self.n_columns], self.order.argsort()
        total = self.bias.new_zeros(len(values))
        for column, rows, readout in self._steps(~cells.isnan()):
            earlier = cells[rows].masked_fill(place >= place[column], torch.nan)
            distribution = readout(self._features(earlier, values[rows]))
            total = total.index_add(0, rows, distribution.log_prob(cells[rows, column, None]))
        return total

    @torch.no_grad()
    def impute(self, values: Tensor) -> Tensor:
        """``values`` with each gap's best guess, given the row's observed cells alone."""
        cells, filled = values[:, : self.n_columns], values.clone()
        for column, rows, readout in self._steps(cells.isnan()):
            guess = readout(self._features(cells[rows], values[rows])).best_guess
            filled[rows, column] = guess[:, 0].to(filled)
        return filled

    @torch.no_grad()
    def impute_draws(
        self, values: Tensor, count: int, generator: torch.Generator | None = None
    ) -> Tensor:
        """Joint draws, of shape (count, rows, columns). Each gap sees those drawn before it."""
        filled = values.repeat(count, 1)
        cells = filled[:, : self.n_columns]
        for column, rows, readout in self._steps(cells.isnan()):
            distribution = readout(self._features(cells[rows], filled[rows]))
            filled[rows, column] = distribution.sample(generator=generator)[:, 0].to(filled)
        return filled.view(count, *values.shape)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Synthetic rows, of shape (count, columns), whose covariates are gaps."""
        width = self.n_columns + (0 if self.covariates is None else len(self.covariates.owner))
        return self.impute_draws(self.bias.new_full((count, width), torch.nan), 1, generator)[0]

    @torch.no_grad()
    def warm_start(self, fitted: "AutoregressiveNetwork") -> None:
        """Copy a fitted network's parameters. The added columns come last in the order."""
        places = self.embedding.warm_start(fitted.embedding)
        self.readout.warm_start(fitted.readout)
        self.shortcuts.warm_start(fitted.shortcuts, self.embedding._mapping_from(fitted.embedding))
        self.body.load_state_dict(fitted.body.state_dict())
        if self.covariates is not None and fitted.covariates is not None:
            self.covariates.warm_start(fitted.covariates)
        self.bias.copy_(fitted.bias)
        self.gap_weight[places] = fitted.gap_weight
        rank = torch.full_like(self.order, self.n_columns)
        self.order_by(rank.index_put((places,), fitted.order.argsort()))
