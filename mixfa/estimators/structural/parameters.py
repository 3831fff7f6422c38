"""The table of a structural model's estimates, with its defined parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr
from torch import Tensor
from torch.nn.functional import pad

from mixfa.estimators.factor.labels import group_names
from mixfa.estimators.factor.solution import normal_margin
from mixfa.estimators.structural.fitting import StructuralFit
from mixfa.estimators.structural.syntax import FUNCTIONS
from mixfa.estimators.structural.uncertainty import Uncertainty
from mixfa.estimators.structural.wiring import Line, Wiring
from mixfa.models.correlations import covariance_to_correlation
from mixfa.models.structural.estimates import Reported, standardised

CONFIDENCE = 0.95
_TORCH_NAMES = {
    "pnorm": torch.special.ndtr,
    "qnorm": torch.special.ndtri,
    "plogis": torch.sigmoid,
    "qlogis": torch.logit,
}
_FUNCTIONS: dict[str, Callable] = {x: _TORCH_NAMES.get(x) or getattr(torch, x) for x in FUNCTIONS}


@dataclass(frozen=True)
class Estimates:
    """A fit's reported quantities: its `lines`, followed by the parameters that := defines.

    It caches what it computes, so it must not outlive a change to the module's parameters.
    """

    fit: StructuralFit

    @cached_property
    def wiring(self) -> Wiring:
        return Wiring.of(self.fit.encoding, **self.fit.structure)

    @cached_property
    def lines(self) -> list[Line]:
        lines = self.wiring.lines(self.fit.module)
        return lines if self.fit.structure["has_means"] else [x for x in lines if x.op != "~1"]

    @cached_property
    def table_values(self) -> Tensor:
        """The table's reported values and then the covariates' moments, as (groups, values)."""
        module = self.fit.module
        # Fixed values are given as they were written, without the rounding of working units.
        values = torch.where(
            module.table.value.isnan(), Reported(module).values(), module.table.value
        )
        moments = torch.stack([group.prior.covariate_moments for group in module.groups])
        return torch.cat([values, moments], 1)

    def is_free(self, line: Line) -> bool:
        is_free = self.fit.module.table.is_free[line.group]
        return (
            line.position is not None
            and line.position < len(is_free)
            and bool(is_free[line.position])
        )

    def quantities(self, values: Tensor) -> Tensor:
        """Compute them from a tensor shaped like `table_values`."""
        found = self._of_lines(values)
        named = {x.label: found[i] for i, x in reversed(list(enumerate(self.lines))) if x.label}
        defined = []
        for definition in self.wiring.model.definitions:
            value = definition.expression.evaluate(named, _FUNCTIONS)
            named[definition.name] = torch.as_tensor(value, dtype=values.dtype)
            defined.append(named[definition.name][None])
        return torch.cat([found, *defined])

    def _of_lines(self, values: Tensor) -> Tensor:
        """Index the second axis of ``values`` for each line. Later axes are kept."""
        padded = torch.cat([values, torch.zeros_like(values[:, :1])], 1)
        groups, signs = (
            [x.group for x in self.lines],
            values.new_tensor([x.sign for x in self.lines]),
        )
        at, reference = (
            [-1 if i is None else i for i in each]
            for each in zip(*((x.position, x.reference) for x in self.lines), strict=True)
        )
        return signs * (padded[groups, at] - padded[groups, reference])

    def errors(self, uncertainty: Uncertainty) -> Tensor:
        """Compute each quantity's standard error."""
        values, count = self.table_values, len(self.lines)
        size, groups = uncertainty.root.shape[1], [line.group for line in self.lines]
        at = [size if x.position is None else min(x.position, size) for x in self.lines]
        errors = uncertainty.errors(lambda x: pad(x, (0, 0, 0, 1))[groups, at])
        if self.wiring.model.definitions:
            defined = torch.autograd.functional.jacobian(
                lambda x: self.quantities(x)[count:], values
            )
            of_defined = uncertainty.errors(lambda x: torch.tensordot(defined[..., :size], x))
            errors = torch.cat([errors, of_defined])
        return errors

    @cached_property
    def _standardised(self) -> tuple[Tensor, Tensor]:
        module, size = self.fit.module, len(self.fit.module.table.kind)
        each = zip(module.groups, self.table_values[:, :size], strict=True)
        values, unexplained = zip(*(standardised(module, *group) for group in each), strict=True)
        return torch.stack(values), torch.stack(unexplained)

    def table(self) -> pd.DataFrame:
        """As the estimator's ``parameters_`` describes."""
        record, groups = self.fit.record, group_names(self.fit.encoding) or [None]
        rows = [(*line[:3], groups[line.group], line.label) for line in self.lines]
        rows += [(x.name, ":=", x.text, None, x.name) for x in self.wiring.model.definitions]
        columns = dict(
            zip(["lhs", "op", "rhs", "group", "label"], zip(*rows, strict=True), strict=True)
        )
        estimate, stored = (
            self.quantities(self.table_values).numpy() + 0.0,
            record.parameter_errors or {},
        )
        error = np.array(stored.get("standard_error", [None] * len(rows)), dtype=float)
        z, margin = (
            estimate / np.where(error > 0, error, np.nan),
            normal_margin(record.level or CONFIDENCE) * error,
        )
        numbers = {
            "estimate": estimate,
            "standard_error": error,
            "z": z,
            "p_value": 2 * ndtr(-np.abs(z)),
            "lower": np.array(stored.get("lower", estimate - margin), dtype=float),
            "upper": np.array(stored.get("upper", estimate + margin), dtype=float),
            "standardised": self.quantities(self._standardised[0]).numpy() + 0.0,
        }
        return pd.DataFrame(
            columns | {"group": pd.Series(columns["group"], dtype=object)} | numbers
        )

    @torch.no_grad()
    def factor_correlation(self) -> pd.DataFrame:
        names, groups, each = list(self.wiring.model.latent), group_names(self.fit.encoding), []
        for group in self.fit.module.groups:
            covariance = group.prior.moments().covariance[: len(names), : len(names)]
            each.append(pd.DataFrame(covariance_to_correlation(covariance).numpy(), names, names))
        return pd.concat(each, keys=groups, names=["group", None]) if groups else each[0]

    def r_squared(self) -> pd.DataFrame:
        """As the estimator's ``r_squared_`` describes."""
        (values, unexplained), wiring, found = self._standardised, self.wiring, {}
        outcomes = {
            row.rhs if row.op == "=~" else row.lhs
            for row in wiring.model.rows
            if row.op in ("=~", "~")
        }
        variances = {x.lhs: x.position for x in self.lines if x.op == "~~" and x.lhs == x.rhs}
        for name in (*wiring.model.modelled, *wiring.model.latent):
            if name in outcomes:
                column = wiring.with_heads.get(name)
                left = values[:, variances[name]] if column is None else unexplained[:, column]
                found[name] = (1 - left).tolist()
        names: Sequence = group_names(self.fit.encoding) or ["r_squared"]
        return pd.DataFrame(list(found.values()), pd.Index(list(found), name="variable"), names)
