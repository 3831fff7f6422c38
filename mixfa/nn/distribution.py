"""The distribution of a table's rows, given a network's output."""

from collections.abc import Callable, Hashable, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from mixfa.data.schema.encoding import require_columns
from mixfa.errors import DataError
from mixfa.heads import Head
from mixfa.nn.inputs import check_values

if TYPE_CHECKING:
    from mixfa.nn.likelihood import TableLikelihood


class _AnyRow(constraints.Constraint):
    """The support, for torch's distributions that check a row before passing it on.

    It allows NaN, which marks a gap.
    """

    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        return ~value.isinf().any(-1)


class TableDistribution(Distribution):
    """Encoded rows, whose cells are independent given a predictor. `TableLikelihood` returns it.

    A cell that is NaN is marginalised. The cells are not checked, as that would make a GPU wait;
    `TableEncoding.encode` has checked them.

    Parameters
    ----------
    likelihood : TableLikelihood
        The heads.
    predictor : Tensor of shape (..., n_entries)
        In the heads' dtype.

    Examples
    --------
    >>> import mixfa
    >>> table = mixfa.load_penguins()[["species", "body_mass_g"]]
    >>> encoding = mixfa.nn.TableEncoding.learn(table)
    >>> likelihood = mixfa.nn.TableLikelihood(encoding, encoding.encode(table).float())
    >>> margins = likelihood(torch.zeros(likelihood.n_entries))
    >>> margins.probabilities("species").detach().round(decimals=2)
    tensor([0.4400, 0.2000, 0.3600])
    >>> margins.sample((5,)).shape
    torch.Size([5, 2])
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"predictor": constraints.real_vector}
    support = _AnyRow()

    def __init__(self, likelihood: "TableLikelihood", predictor: Tensor) -> None:
        self.likelihood, self.predictor = likelihood, predictor
        super().__init__(predictor.shape[:-1], likelihood.cell_places.shape, validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "TableDistribution":
        """Repeat the distribution along new batch axes, without a copy."""
        return TableDistribution(self.likelihood, self.predictor.expand(*batch_shape, -1))

    def log_prob(self, value: Tensor) -> Tensor:
        """Compute the log-probability of each row's observed cells, in the data's units.

        Parameters
        ----------
        value : Tensor of shape (..., modelled columns)
            Encoded rows, with NaN in gaps. The leading axes broadcast with the batch shape.

        Returns
        -------
        Tensor of shape (...)
            Zero for a row of gaps.
        """
        return reduce(torch.add, [units.sum(-1) for units in self._unit_log_probs(value)])

    def column_log_prob(self, value: Tensor) -> Tensor:
        """Compute each cell's term of `log_prob`.

        Parameters
        ----------
        value : Tensor of shape (..., modelled columns)
            Encoded rows, with NaN in gaps. The leading axes broadcast with the batch shape.

        Returns
        -------
        Tensor of shape (..., modelled columns)
            Zero in a gap. The columns of a group, such as word counts, share its term equally.
        """
        units = torch.cat(self._unit_log_probs(value), -1)
        return units.index_select(-1, self.likelihood.unit_places) * self.likelihood.unit_shares

    def _unit_log_probs(self, values: Tensor) -> list[Tensor]:
        """Each head's terms, of shape (..., units)."""
        check_values(values, self.event_shape[0])
        values = values.to(self.predictor.dtype)
        # A head takes values of shape (rows, columns), and a predictor of (..., rows, entries).
        if values.ndim == 2 and values.shape[:1] == self.batch_shape[-1:]:
            return self._of_rows(values, self.predictor)
        shape = torch.broadcast_shapes(values.shape[:-1], self.batch_shape)
        terms = self._of_rows(_as_rows(values, shape), _as_rows(self.predictor, shape))
        return [units.reshape(*shape, units.shape[-1]) for units in terms]

    def _of_rows(self, values: Tensor, predictor: Tensor) -> list[Tensor]:
        return [
            head.log_prob(values.gather(1, head.columns.expand(len(values), -1)), entries)
            for head, entries in self.likelihood._by_head(predictor)
        ]

    @torch.no_grad()
    def _cells(
        self, method: Callable[[Head, Tensor], Tensor], sample_shape: Sequence[int] = ()
    ) -> Tensor:
        """Join what a method of the heads gives for each cell, in the table's order."""
        shape = *sample_shape, *self.batch_shape
        pairs = self.likelihood._by_head(_as_rows(self.predictor, shape))
        cells = torch.cat([method(head, entries) for head, entries in pairs], -1)
        return cells.index_select(-1, self.likelihood.cell_places).view(*shape, *self.event_shape)

    def sample(
        self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw whole rows.

        Parameters
        ----------
        sample_shape : tuple of int, default=()
            The number of draws for each predictor.
        generator : torch.Generator, optional
            The source of randomness.

        Returns
        -------
        Tensor of shape (draws..., batch..., modelled columns)
            Encoded rows, for `TableEncoding.decode`.
        """
        return self._cells(lambda head, entries: head.sample(entries, generator), sample_shape)

    @property
    def mode(self) -> Tensor:
        """Each cell's most probable level or count, or the median of a continuous number.

        For a `FlexibleHead` it is the median of the most probable bin.
        """
        return self._cells(lambda head, entries: head.mode(entries))

    @property
    def mean(self) -> Tensor:
        """Is not defined, as levels have no mean."""
        raise NotImplementedError("Levels have no mean. Use best_guess, which has each number's.")

    @property
    def best_guess(self) -> Tensor:
        """Each number's mean, rounded for counts; an ordinal cell's median; any other's mode."""
        return self._cells(lambda head, entries: head.predict(entries))

    @torch.no_grad()
    def _summarise(self) -> Tensor:
        """Give the best guesses, (rows, columns), of an equal mixture over the first axis."""
        weights = self.predictor.new_full(self.batch_shape, 1 / len(self.predictor))
        gaps = weights.new_full((weights.shape[1], *self.event_shape), torch.nan)
        pairs = self.likelihood._by_head(self.predictor)
        cells = [head.summarise(gaps[:, head.columns], entries, weights) for head, entries in pairs]
        return torch.cat(cells, -1).index_select(-1, self.likelihood.cell_places)

    def probabilities(self, column: Hashable) -> Tensor:
        """Compute the probabilities of one column's levels.

        Parameters
        ----------
        column : hashable
            The name of a binary, ordinal or categorical column.

        Returns
        -------
        Tensor of shape (..., levels)
            In the order of ``encoding.levels[column]``.
        """
        levels = self.likelihood.encoding.levels
        if column in self.likelihood.encoding.names and column not in levels:
            raise DataError(
                f"Column {column!r} has no levels. For a number, use sample, mode or best_guess."
            )
        require_columns([column], list(levels), "probabilities needs")
        position = [modelled.name for modelled in self.likelihood.encoding.modelled].index(column)
        index = self.likelihood._head_index(position)
        place = self.likelihood._choices[index].positions.index(position)
        # Each level is scored as a row of its own, for which the predictor is repeated.
        count = len(levels[column])
        repeated = self.predictor[..., None, :].expand(*self.batch_shape, count, -1)
        head, entries = self.likelihood._by_head(repeated)[index]
        cells = entries.new_full((count, len(head.columns)), torch.nan)
        cells[:, place] = torch.arange(count, device=cells.device)
        return head.log_prob(cells, entries)[..., place].exp()


def _as_rows(tensor: Tensor, shape: Sequence[int]) -> Tensor:
    """Broadcast all axes but the last to ``shape``, and flatten them."""
    return tensor.expand(*shape, tensor.shape[-1]).reshape(-1, tensor.shape[-1])
