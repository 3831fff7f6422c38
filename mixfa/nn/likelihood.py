"""All of a table's heads as one module, for the last layer of a network."""

from collections.abc import Collection, Hashable, Mapping
from functools import partial
from typing import Any, cast
from weakref import WeakKeyDictionary

import pandas as pd
import torch
from torch import Tensor, nn

from mixfa.data.constraints.supports import checked_bounds
from mixfa.data.schema.encoding import TableEncoding
from mixfa.data.schema.patterns import by_column
from mixfa.errors import DataError
from mixfa.heads import Head
from mixfa.heads.base import with_noise_shift
from mixfa.heads.gaussian import MAX_LOG_NOISE_SHIFT
from mixfa.heads.precision import soft_clamp, tiny
from mixfa.heads.warm_start import Key, entry_places, warm_start_head
from mixfa.nn.calibration import calibrate_head, check_rounded_bounds
from mixfa.nn.distribution import TableDistribution
from mixfa.nn.head_choice import choose_heads
from mixfa.nn.inputs import Calibration, calibration_rows, refuse_constants, warn_of_rounding
from mixfa.nn.part import TablePart
from mixfa.utils.column_mapping import ColumnMapping

# For each likelihood: the state from which its single columns were copied, and those copies. They
# are kept outside the module, so that they are never pickled, copied or saved with it.
_COLUMNS: WeakKeyDictionary[nn.Module, tuple[Any, Tensor, dict[int, Any]]] = WeakKeyDictionary()


class TableLikelihood(TablePart):
    """Turn a network's output into a distribution over the rows of a table.

    The cells are independent given the output, and each type has its own `mixfa.heads.Head`. The
    heads are calibrated so that an output of zero gives each column's margin, so the network works
    on a scale near one, whatever the data's units. Their intercepts and noise are parameters.

    Parameters
    ----------
    encoding : TableEncoding
        The columns and their types.
    values : Tensor of shape (rows, modelled columns), or None
        Encoded training rows, on which the heads are calibrated. The module takes their dtype and
        device. None leaves it uncalibrated, to load a ``state_dict`` into.
    heads : dict, optional
        From a column, a tuple of columns or a pattern such as ``"gene_*"`` to a `Head` subclass,
        which may be your own. Give its options with ``functools.partial``. The columns of one key
        form one group for a `MultinomialHead` or a `DirectionHead`.
    default_heads : dict, optional
        The same by type, such as ``{"count": NegativeBinomialHead}``, for the other columns.
    heteroscedastic : bool or list of columns, default=False
        Whether the network also drives the noise variance or dispersion. Each such column takes one
        more entry. True means every column whose head has one.
    bounds : dict of column to (low, high), optional
        Limits outside which a numeric column has no probability. Either may be None. Such a column
        gets a `FlexibleHead`. A key may be a pattern.
    sample_weight : array of shape (rows,), optional
        The weights of the rows in ``values``.
    size_factor : Tensor of shape (rows,), optional
        Positive multipliers of the means of Poisson and negative binomial columns, for the rows in
        ``values``. If it is given here, `forward` needs it too.

    Attributes
    ----------
    n_entries : int
        The size of the output that the network must give.
    heads : torch.nn.ModuleList
        Each head serves all the columns in its ``columns``.
    encoding : TableEncoding
        As it was given.

    Examples
    --------
    >>> import mixfa
    >>> table = mixfa.load_penguins()
    >>> encoding = mixfa.nn.TableEncoding.learn(table)
    >>> values = encoding.encode(table).float()
    >>> likelihood = TableLikelihood(encoding, values)
    >>> margins = likelihood(torch.zeros(len(values), likelihood.n_entries))
    >>> margins.log_prob(values).shape
    torch.Size([344])
    >>> encoding.decode(margins.mode)["species"][0]
    'Adelie'
    """

    def __init__(
        self,
        encoding: TableEncoding,
        values: Tensor | None,
        *,
        heads: Mapping[Hashable, Any] | None = None,
        default_heads: Mapping[str, Any] | None = None,
        heteroscedastic: bool | Collection[Hashable] = False,
        bounds: Mapping[Hashable, Any] | None = None,
        sample_weight: Any = None,
        size_factor: Tensor | None = None,
    ) -> None:
        super().__init__(encoding, is_calibrated=values is not None)
        named = by_column(bounds, self.encoding.names) if isinstance(bounds, Mapping) else bounds
        self._bounds = checked_bounds(named, self.encoding.columns)
        self._choices = choose_heads(
            self.encoding, heads, default_heads, heteroscedastic, self._bounds
        )
        columns = self.encoding.modelled
        self.heads = nn.ModuleList(choice.build(columns, self._bounds) for choice in self._choices)
        self._lay_out()
        self._needs_size_factor = size_factor is not None
        if values is not None:
            rows = calibration_rows(self.encoding, values, sample_weight)
            refuse_constants(self.encoding, rows)
            warn_of_rounding(self.encoding, rows, values.dtype)
            self._calibrate(rows, size_factor, values.dtype)
        self.to(torch.empty(0) if values is None else values)

    @property
    def _heads(self) -> list[Head]:
        return cast(list[Head], list(self.heads))

    def _lay_out(self) -> None:
        """Build the index tables that relate the predictor, the heads and the table's columns.

        The predictor holds each head's entries in turn. Those of a heteroscedastic head are
        followed by one more for the noise of each of its columns.
        """
        self._sizes: list[int] = []
        owners, is_sized, units, shares = [], [], list[int](), []
        for head, choice in zip(self._heads, self._choices, strict=True):
            widths, positions = head.widths, choice.positions
            noisy = positions if choice.is_heteroscedastic else []
            self._sizes += [sum(widths), len(noisy)] if noisy else [sum(widths)]
            is_sized += [head.takes_size_factor] * sum(widths) + [False] * len(noisy)
            first, n_sharing = units[-1] + 1 if units else 0, len(positions) // len(widths)
            units += [first + index // n_sharing for index in range(len(positions))]
            shares += [1 / n_sharing] * len(positions)
            if n_sharing > 1:
                owners += [positions[index % n_sharing] for index in range(sum(widths))]
            else:
                owners += [at for at, n in zip(positions, widths, strict=True) for _ in range(n)]
            owners += noisy
        self.n_entries, self._owners, self._takes_size_factor = len(owners), owners, any(is_sized)
        self._entries: list[list[int]] = [[] for _ in self.encoding.modelled]
        self._entry_keys: list[Key] = []
        for entry, owner in enumerate(owners):
            self._entry_keys.append((owner, len(self._entries[owner])))
            self._entries[owner].append(entry)
        places = torch.tensor([at for choice in self._choices for at in choice.positions]).argsort()
        # Each column's position among the heads' columns, and that of its term among their terms.
        self.cell_places = nn.Buffer(places, persistent=False)
        self.unit_places = nn.Buffer(torch.tensor(units)[places], persistent=False)
        # One over the number of columns that share that term.
        unit_shares = torch.tensor(shares, dtype=torch.float64)[places]
        self.unit_shares = nn.Buffer(unit_shares, persistent=False)
        # For each entry, 1 if a size factor applies to it.
        self.is_sized = nn.Buffer(torch.tensor(is_sized, dtype=torch.float64), persistent=False)

    def _calibrate(self, rows: Calibration, size_factor: Tensor | None, dtype: torch.dtype) -> None:
        sizes, columns = None, self.encoding.modelled
        if size_factor is not None:
            self._check_size_factor(size_factor, rows.is_kept.shape)
            sizes = size_factor.detach().cpu().double()[rows.is_kept]
            if not (sizes.isfinite() & (sizes > 0)).all():
                raise DataError(
                    "Every size_factor must be positive and finite. Leave out the rows of size 0."
                )
        check_rounded_bounds(columns, self._bounds, rows, dtype)
        for head in self.double()._heads:
            calibrate_head(head, columns, rows, sizes, dtype)

    def _check_size_factor(self, size_factor: Any, rows: torch.Size) -> None:
        if not self._takes_size_factor:
            raise DataError(
                "No head takes a size_factor. Give the counts one that does, as with "
                "default_heads={'count': mixfa.heads.NegativeBinomialHead}."
            )
        shape = size_factor.shape if isinstance(size_factor, Tensor) else None
        if shape is None or shape != rows[len(rows) - len(shape) :]:
            raise DataError(
                f"size_factor must be a tensor with one number for each row, {tuple(rows)}, not "
                f"{type(size_factor).__name__ if shape is None else tuple(shape)}."
            )

    def forward(self, predictor: Tensor, size_factor: Tensor | None = None) -> TableDistribution:
        """Give the distribution of the rows.

        Parameters
        ----------
        predictor : Tensor of shape (..., n_entries)
            The network's output. Under autocast it may be in half precision; the heads still
            compute in this module's dtype.
        size_factor : Tensor of shape (rows,) or (..., rows), optional
            Each row's multiplier of the means of Poisson and negative binomial columns.

        Returns
        -------
        TableDistribution
            With the batch shape (...), and the event shape (modelled columns,).
        """
        self._check_ready(self.is_sized.dtype)
        if predictor.shape[-1:] != (self.n_entries,):
            raise DataError(
                f"The predictor has the shape {tuple(predictor.shape)}, and its last axis must "
                f"have {self.n_entries} entries. Give the last layer likelihood.n_entries outputs."
            )
        predictor = predictor.to(self.is_sized.dtype)
        if size_factor is not None:
            self._check_size_factor(size_factor, predictor.shape[:-1])
            log_size = size_factor.to(predictor).clamp_min(tiny(predictor)).log()
            predictor = predictor + log_size[..., None] * self.is_sized
        elif self._needs_size_factor:
            raise DataError(
                "This TableLikelihood was calibrated with a size_factor, so it needs one for these "
                "rows too. Call it as likelihood(predictor, size_factor)."
            )
        return TableDistribution(self, predictor)

    def _by_head(self, predictor: Tensor) -> list[tuple[Head, Tensor]]:
        """Split the predictor by head, and pair each head with its entries.

        A heteroscedastic head is replaced by a copy that has the noise which the predictor gives
        it.
        """
        parts, pairs = iter(predictor.split(self._sizes, -1)), []
        for head, choice in zip(self._heads, self._choices, strict=True):
            entries = next(parts)
            if choice.is_heteroscedastic:
                head = with_noise_shift(head, soft_clamp(next(parts), MAX_LOG_NOISE_SHIFT))
            pairs.append((head, entries))
        return pairs

    @torch.no_grad()
    def warm_start(self, fitted: "TableLikelihood") -> Tensor:
        """Copy the heads of a likelihood that has fewer columns or levels, to fine-tune it.

        Added columns keep their calibration, and an added level starts at its proportion.

        Parameters
        ----------
        fitted : TableLikelihood
            With the same choice of heads. Its columns are matched by name.

        Returns
        -------
        Tensor of shape (its entries,)
            Their positions among these, for the rows of the network's last layer.
        """
        mapping = self._mapping_from(fitted)
        for old, choice in zip(fitted._heads, fitted._choices, strict=True):
            if choice in self._choices:
                warm_start_head(self._heads[self._choices.index(choice)], old, mapping)
        return entry_places(fitted._entry_keys, self._entry_keys, mapping)

    @torch.no_grad()
    def _of_column(self, position: int) -> tuple["TableLikelihood", list[int]]:
        """Give a likelihood for one column alone, and that column's entries of the predictor.

        The column must have a likelihood term of its own. Its head is a copy, which is reused for
        as long as this module's parameters, dtype and device stay the same.
        """
        like = self.is_sized
        state = torch.cat([like, *(x.flatten().to(like) for x in self.state_dict().values())])
        setting = like.dtype, like.device, self._is_calibrated, torch.is_inference_mode_enabled()
        old_setting, old_state, copies = _COLUMNS.get(self, (None, state, {}))
        if setting != old_setting or not torch.equal(state, old_state):
            copies = {}
            _COLUMNS[self] = setting, state, copies
        if position not in copies:
            copies[position] = self._copy_column(position)
        return copies[position], self._entries[position]

    def _head_index(self, position: int) -> int:
        """Find which of the heads serves the column at this position."""
        return next(i for i, choice in enumerate(self._choices) if position in choice.positions)

    def _copy_column(self, position: int) -> "TableLikelihood":
        columns, index = self.encoding.modelled, self._head_index(position)
        choice, name = self._choices[index], columns[position].name
        single = TableLikelihood(
            TableEncoding((columns[position],)),
            None,
            default_heads={columns[position].type_name: partial(choice.head, **choice.options)},
            heteroscedastic=choice.is_heteroscedastic,
        ).to(self.is_sized.device, self.is_sized.dtype)
        places = [0 if column.name == name else -1 for column in columns]
        mapping = ColumnMapping(places, [list(range(len(c.levels))) for c in columns], 1)
        warm_start_head(single._heads[0], self._heads[index], mapping)
        single._is_calibrated = self._is_calibrated
        return single

    def overview(self) -> pd.DataFrame:
        """Tabulate each modelled column's head, and the entries of the predictor that it reads.

        Returns
        -------
        DataFrame
            With a line for each column, and its ``type``, ``head`` and list of ``entries``. That
            of a heteroscedastic column's noise comes last.
        """
        columns = self.encoding.modelled
        heads = {at: choice.head.__name__ for choice in self._choices for at in choice.positions}
        rows = [(x.type_name, heads[at], list(self._entries[at])) for at, x in enumerate(columns)]
        index = pd.Index([column.name for column in columns], name="column", tupleize_cols=False)
        return pd.DataFrame(rows, index, ["type", "head", "entries"])

    def _arguments(self) -> dict[str, Any]:
        """Describe each head by its class name and its options, so that a file holds no code."""
        names = [column.name for column in self.encoding.modelled]
        keys = [tuple(names[at] for at in choice.positions) for choice in self._choices]
        pairs = list(zip(keys, self._choices, strict=True))
        return {
            "heads": {key: [choice.head.__name__, choice.options] for key, choice in pairs},
            "heteroscedastic": [key for key, choice in pairs if choice.is_heteroscedastic],
            "bounds": self._bounds,
        }

    def extra_repr(self) -> str:
        return f"{len(self.cell_places)} columns, n_entries={self.n_entries}"
