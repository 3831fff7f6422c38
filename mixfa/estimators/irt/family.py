"""What fitting an item response model adds to the classical family."""

from dataclasses import dataclass

from mixfa.errors import DataError, listing
from mixfa.estimators.classical.covariates import check_regressors, regressor_names
from mixfa.estimators.classical.family import ClassicalFamily
from mixfa.estimators.classical.fitting import ClassicalFit
from mixfa.estimators.core.rows import FineTuning, TrainingRows
from mixfa.estimators.irt.results import IRTResults


@dataclass(frozen=True)
class IRTFamily(ClassicalFamily):
    test: str

    def results(self, fit: ClassicalFit) -> IRTResults:
        return IRTResults(fit, self.settings, self.test)

    def fit(self, rows: TrainingRows) -> ClassicalFit:
        check_regressors(rows.encoding, rows.values, rows.weights)
        fit = _with_priors_noted(super().fit(rows))
        if fit.module.covariates or not fit.module.table.has_standard_factors:
            return fit.with_record(scale_rows=None)  # that error is for a standardised factor
        return fit

    def finetune(self, start: ClassicalFit, rows: TrainingRows, tuning: FineTuning) -> ClassicalFit:
        known = regressor_names(start.encoding)
        if added := [name for name in regressor_names(rows.encoding) if name not in known]:
            raise DataError(
                f"Fine-tuning cannot add {listing(added)} to the regression. Recode it as a level "
                "that the model has, or fit again."
            )
        return _with_priors_noted(super().finetune(start, rows, tuning))


def _with_priors_noted(fit: ClassicalFit) -> ClassicalFit:
    return fit.with_record(has_priors="guessing_prior" in fit.structure or None)
