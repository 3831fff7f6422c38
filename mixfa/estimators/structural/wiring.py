"""Building the module that a model's syntax describes, and finding each statement in its table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from mixfa.data.schema.columns import Column
from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError
from mixfa.estimators.classical.design import ITEM_MODELS
from mixfa.estimators.core.custom_heads import build_with_custom
from mixfa.estimators.factor.labels import group_column
from mixfa.estimators.structural.design import parsed
from mixfa.estimators.structural.syntax import Model, Row, expand
from mixfa.models.classical.rules import FIT_ORDER
from mixfa.models.classical.specification import Parameter
from mixfa.models.classical.table import Kind
from mixfa.models.factor.paths import INTERCEPT, Paths
from mixfa.models.structural.model import Equality, PathSpecification, StructuralModel
from mixfa.models.structural.prior import PathPrior, Variables

Key = tuple[str, str, str, int]  # a row's lhs, op, rhs and group
_Place = tuple[Kind, int, int]  # a parameter's kind, lhs and rhs in the table


class Line(NamedTuple):
    """A line of ``parameters_``. Its value is sign · (the table's value at ``position``)."""

    lhs: str
    op: str
    rhs: str
    group: int
    label: str
    position: int | None  # past the table's end for a covariate's moment; None if it is zero
    sign: float = 1.0
    reference: int | None = None  # a position whose value is subtracted

    def __str__(self) -> str:
        return f"{self.lhs} ~ 1" if self.op == "~1" else f"{self.lhs} {self.op} {self.rhs}"


def outcome_and_predictor(row: Row | Line) -> tuple[str, str]:
    return (row.rhs, row.lhs) if row.op == "=~" else (row.lhs, row.rhs)


def _refusal(row: Row, problem: str) -> DataError:
    where = "By default the model has" if row.line is None else f"Line {row.line} of the syntax has"
    return DataError(f"{where} {Line(*row[:4], '', None)}. {problem}")


@dataclass(frozen=True)
class Wiring:
    """How the names of the syntax map to the module.

    Attributes
    ----------
    model : Model
    columns : list of Column
        The encoded columns.
    with_heads : dict of str to int
        The position of each modelled column that is not real.
    numbers : dict of str to int
        The number of each of the path model's variables. That of a column with a head is its
        residual's.
    variables : Variables
    """

    model: Model
    columns: list[Column]
    with_heads: dict[str, int]
    numbers: dict[str, int]
    variables: Variables

    @classmethod
    def of(
        cls, encoding: TableEncoding, *, syntax: str, heads: Any = None, **options: Any
    ) -> "Wiring":
        """``options`` are the other keys of a model file's ``structure``."""
        columns, groups = encoding.modelled, group_column(encoding)
        at = {str(c.name): i for i, c in enumerate(columns) if c.kind != "segment"}
        nominal = [name for name, i in at.items() if columns[i].kind == "categorical"]
        model = expand(
            parsed(syntax),
            n_groups=len(groups[1].levels) if groups else 1,
            n_levels={
                x: len(columns[i].levels)
                for x, i in at.items()
                if columns[i].levels and x not in nominal
            },
            nominal=nominal,
            **{key: options[key] for key in ("equal", "partial", "growth", "standardise_factors")},
        )
        for name in model.covariates:
            if len(columns[at[name]].levels) > 2 and name in nominal:
                raise DataError(
                    f"The covariate {name!r} has {len(columns[at[name]].levels)} unordered levels, "
                    "so it has no single slope. Replace it by indicator columns, as "
                    "pandas.get_dummies(..., drop_first=True) makes them, or use it as groups."
                )
        with_heads = {
            name: at[name]
            for name in model.modelled
            if columns[at[name]].type_name != "real" or (heads and heads[at[name]])
        }
        covarying = {
            x
            for r in model.rows
            if r.op == "~~" and r.lhs != r.rhs and r.value != 0
            for x in (r.lhs, r.rhs)
        }
        residuals = [name for name in with_heads if name in covarying]
        real = [name for name in model.modelled if name not in with_heads]
        numbers = {
            x: i for i, x in enumerate([*model.latent, *residuals, *real, *model.covariates])
        }
        parents = {numbers[name] for name in residuals}
        for row in (row for row in model.rows if row.op in ("=~", "~")):
            outcome, predictor = outcome_and_predictor(row)
            if predictor in with_heads:
                raise _refusal(
                    row,
                    f"But {predictor!r} is {columns[at[predictor]].type_name} and modelled, and "
                    "only a real column can both be modelled and predict. Code it as numbers and "
                    "type it as 'real', or take it out of the equations that predict it.",
                )
            if outcome in with_heads:
                parents.add(numbers[predictor])
        positions = (tuple(at[x] for x in names) for names in (residuals, real, model.covariates))
        variables = Variables(len(model.latent), *positions, tuple(sorted(parents)))  # type: ignore[call-arg]
        return cls(model, columns, with_heads, numbers, variables)

    def place(self, row: Row) -> _Place | None:
        """Say which parameter of the table a row is, unless it is a zero that needs none."""
        heads, numbers = self.with_heads, self.numbers
        if row.op in ("=~", "~"):
            outcome, predictor = outcome_and_predictor(row)
            if outcome in heads:
                return Kind.SLOPE, heads[outcome], self.variables.parents.index(numbers[predictor])
            return Kind.PATH, numbers[outcome], numbers[predictor]
        if row.op == "|":
            return Kind.STEP, heads[row.lhs], int(row.rhs[1:])
        if row.lhs in heads and row.rhs in ("", row.lhs):
            return Kind.RESIDUAL_VARIANCE if row.rhs else Kind.INTERCEPT, heads[row.lhs], 0
        if row.op == "~1":
            return Kind.PATH_INTERCEPT, numbers[row.lhs], 0
        if row.lhs not in numbers or row.rhs not in numbers:
            return None
        first, second = sorted((numbers[row.lhs], numbers[row.rhs]))
        return Kind.PATH_COVARIANCE, second, first

    def build(
        self,
        given_heads: Any,
        *,
        item_model: str,
        equal: Sequence[str],
        heads: list[str | None] | None = None,
        level: int = FIT_ORDER,
        rank: int = 1,
        n_rows: int | None = None,
        density: float = 1.0,
        **_: Any,
    ) -> StructuralModel:
        """Build the unfitted module. ``level`` is its ``order``."""
        is_zero: dict[_Place, bool] = {}
        for row in self.model.rows:
            if (place := self.place(row)) is not None and place[0] >= Kind.PATH:
                is_zero[place] = is_zero.get(place, True) and row.value == 0
        kind, lhs, rhs = torch.tensor(list(is_zero), dtype=torch.int64).view(-1, 3).T
        zeros = torch.tensor(list(is_zero.values()), dtype=torch.bool)
        prior = PathPrior(self.variables, Paths(kind - Kind.PATH, lhs, rhs), zeros)

        columns, used = self.columns, set(self.with_heads.values())
        kinds = [column.type_name if i in used else "ignore" for i, column in enumerate(columns)]
        sizes = [len(column.levels) for column in columns]
        heads = heads and [name if i in used else None for i, name in enumerate(heads)]
        built = (
            build_with_custom(kinds, sizes, heads, given_heads, ITEM_MODELS[item_model])
            if used
            else {}
        )
        group = next((i for i, column in enumerate(columns) if column.kind == "segment"), None)
        coded = {i: sizes[i] for i in self.variables.covariates if sizes[i]}
        module = StructuralModel(
            built, prior, group, 1 if group is None else sizes[group], coded, level, rank
        )
        module.n_rows, module.density = n_rows, density
        module.constrain(self.specification(module, "intercepts" in equal))
        return module

    def specification(
        self, module: StructuralModel, ties_levels: bool, held: Mapping[Key, float] | None = None
    ) -> PathSpecification:
        """Write the table's rows.

        With ``ties_levels`` the groups share the intercepts of categorical columns, which the
        syntax cannot name. The parameters in ``held`` are fixed at those values.
        """
        parameters, by_label, kinds = list[Parameter](), dict[str, int](), dict[int, set[Kind]]()
        for row, place, _ in self._placed(module):
            value = (held or {}).get(row[:4], row.value)
            if place[0] == Kind.RESIDUAL_VARIANCE:
                self._check_noise(row, place[1])
            if row.tie is not None:
                # A threshold is minus a step, and the noise of a head is kept as its logarithm.
                is_special = place[0] in (Kind.STEP, Kind.RESIDUAL_VARIANCE)
                kinds.setdefault(row.tie, set()).add(place[0] if is_special else Kind.PATH)
                if len(kinds[row.tie]) > 1:
                    raise _refusal(
                        row,
                        "It is made equal to a parameter of another kind. A threshold can equal "
                        "only thresholds, and the residual variance of a column that is not real "
                        "only such variances. Use two labels.",
                    )
            by_label.setdefault(row.label, len(parameters))
            value = -value if value and row.op == "|" else value
            label = None if row.tie is None or value is not None else str(row.tie)
            parameters.append(Parameter(place[0].name.lower(), *place[1:], value, label, row.group))
        for group in range(len(module.groups)):
            for number, column in enumerate(self.variables.residuals, self.variables.n_latent):
                parent = self.variables.parents.index(number)
                parameters.append(Parameter("slope", column, parent, 1.0, None, group))
            for column in self._nominal() if ties_levels else ():
                for code in range(1, len(self.columns[column].levels)):
                    parameters.append(
                        Parameter("intercept", column, code, None, f"{column} {code}", group)
                    )
        equalities = []
        for coefficients, constant, line in self.model.equalities:
            terms = tuple((by_label.get(label, -1), x) for label, x in coefficients.items())
            if any(
                i < 0 or parameters[i].kind in ("step", "intercept", "residual_variance")
                for i, _ in terms
            ):
                raise DataError(
                    f"Line {line} of the syntax constrains a threshold, intercept or residual "
                    "variance of a column that is not real. Those can only be fixed, or made equal "
                    "by a label."
                )
            equalities.append(Equality(terms, constant))
        return PathSpecification(parameters=tuple(parameters), equalities=tuple(equalities))

    def _check_noise(self, row: Row, column: int) -> None:
        if row.value is not None and row.value <= 0:
            raise _refusal(
                row,
                f"That is fixed at {row.value:g}, but a {self.columns[column].type_name} column "
                f"needs some noise. Fix it above zero, as in '{row.lhs} ~~ 0.1*{row.lhs}', or type "
                "the column as 'real'.",
            )
        if column in self.variables.residuals and (row.value is not None or row.tie is not None):
            raise _refusal(
                row,
                f"It is fixed or made equal, while {row.lhs!r} is not real and has a residual "
                "covariance. Free it, or replace the covariance by a factor.",
            )

    def _nominal(self) -> list[int]:
        return [i for i in self.with_heads.values() if self.columns[i].kind == "categorical"]

    def _placed(self, module: StructuralModel) -> Iterator[tuple[Row, _Place, list[int]]]:
        """Yield the rows that the table has, with their positions.

        A head may lack a parameter that the defaults give every column, as a Poisson one lacks a
        residual variance. That is an error only if the syntax itself names it.
        """
        positions, has_units = module.positions, module.table.has_units.tolist()
        for row in self.model.rows:
            if (place := self.place(row)) is None:
                continue
            if (found := positions.get(place)) and (place[0] == Kind.SLOPE or has_units[found[0]]):
                yield row, place, found
            elif row.line is not None:
                raise _refusal(row, f"The head of {row.lhs!r} has no such parameter. Leave it out.")

    def lines(self, module: StructuralModel) -> list[Line]:
        """List every parameter that is reported, group by group in lavaan's order."""
        table, placed = module.table, {row: at for row, _, at in self._placed(module)}
        lines, names = [], list(self.numbers)
        for row in self.model.rows:
            line, found = Line(*row[:4], row.label, None), placed.get(row, [])
            if len(found) > 1:  # a slope for each level of a categorical column but the first
                side, name = "rhs" if row.op == "=~" else "lhs", outcome_and_predictor(row)[0]
                labels = self.columns[self.with_heads[name]].entry_labels
                for label, position in list(zip(labels, found, strict=True))[1:]:
                    lines.append(line._replace(**{side: label, "position": position}))  # type: ignore[arg-type]
            elif found:
                lines.append(line._replace(position=found[0], sign=-1.0 if row.op == "|" else 1.0))
            elif self.place(row) is None:
                lines.append(line)
        prior = module.groups[0].prior
        moments = prior.indices[:, len(prior.values) :].T.tolist()
        for group in range(len(module.groups)):
            for column in self._nominal():
                labels = self.columns[column].entry_labels
                first, *others = (
                    module.positions[Kind.INTERCEPT, column, i][0] for i in range(len(labels))
                )
                each = zip(map(str, labels[1:]), others, strict=True)
                lines += [Line(x, "~1", "", group, "", at, reference=first) for x, at in each]
            for at, (matrix, lhs, rhs) in enumerate(moments, len(table.kind)):
                line = Line(names[rhs], "~~", names[lhs], group, "", at)
                lines.append(
                    Line(names[lhs], "~1", "", group, "", at) if matrix == INTERCEPT else line
                )
        order = {"=~": 0, "~": 1, "|": 2, "~~": 3, "~1": 4}
        return sorted(lines, key=lambda line: (line.group, order[line.op]))
