"""One test of fit from those of m imputed tables.

Imputed cells are treated as observed, so each table's χ² is too large by a factor of about 1 + r,
where r is the average relative increase in variance that the gaps cause. Both rules estimate r, and
give a statistic D that is F on k and ν degrees of freedom, for a test on k.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from mixfa.models.factor.fit_indices import ExactFitTest, indices_from_test


class PooledTest(NamedTuple):
    test: ExactFitTest  # whose statistic is k D, and whose scale includes 1 + r
    increase: float  # r
    denominator_df: float  # ν

    def scaled(self, factor: float) -> "PooledTest":
        """Divide the statistic by a robust scaling factor."""
        test = replace(
            self.test, statistic=self.test.statistic / factor, scale=self.test.scale * factor
        )
        return self._replace(test=test)

    def indices(self, n_rows: float) -> dict[str, float]:
        """Compute the fit indices, from the noncentrality that complete rows would have had.

        That is (1 + r)(k D − k). Without the factor, the RMSEA would shrink as more cells are
        missing.
        """
        df, ratio = self.test.df, self.test.statistic / self.test.df
        is_chi2 = self.denominator_df > 1e9
        tail = (
            stats.chi2.sf(df * ratio, df) if is_chi2 else stats.f.sf(ratio, df, self.denominator_df)
        )
        return indices_from_test(self.test, n_rows) | {
            "p_value": float(tail),
            "f": ratio,
            "denominator_df": self.denominator_df,
            "variance_increase": self.increase,
        }


def pool_likelihood_ratios(tests: Sequence[ExactFitTest], stacked: ExactFitTest) -> PooledTest:
    """Apply Chan and Meng's (2022) rule D4, given the test on all the tables stacked.

    With d̄ the tables' mean ratio and d̂ the stacked one over m,

        r = max(0, (m + 1)(d̄ − d̂) / (k (m − 1))),  D = d̂ / (k (1 + r)),  ν = k (m − 1)(1 + 1/r)².
    """
    count, df, baseline_df = len(tests), stacked.df, stacked.baseline_df

    def pooled(each: list[float], of_stack: float) -> tuple[float, float]:
        excess = (count + 1) / (count - 1) * (float(np.mean(each)) - of_stack / count)
        return of_stack / count, max(excess, 0.0)  # d̂ and k r

    ratio, excess = pooled([test.statistic for test in tests], stacked.statistic)
    baselines = [test.baseline_noncentrality + baseline_df for test in (*tests, stacked)]
    baseline, baseline_excess = pooled(baselines[:-1], baselines[-1])
    increase, noncentrality = excess / df, baseline - baseline_excess - baseline_df
    test = ExactFitTest(ratio / (1 + increase), df, 1 + increase, noncentrality, baseline_df)
    return PooledTest(test, increase, df * _rubin_df(count, increase))


def pool_statistics(tests: Sequence[ExactFitTest]) -> PooledTest:
    """Apply the rule D2 of Li, Meng, Raghunathan and Rubin (1991), which takes any χ² statistics d.

        r = (1 + 1/m) Var(√d),  D = (d̄ / k − r (m + 1) / (m − 1)) / (1 + r),
        ν = k^(−3/m) (m − 1)(1 + 1/r)².

    The baseline is taken to have the same r.
    """
    count, df, baseline_df = len(tests), tests[0].df, tests[0].baseline_df
    statistics = np.array([test.statistic for test in tests])
    increase = (1 + 1 / count) * float(np.sqrt(statistics).var(ddof=1))
    excess = increase * (count + 1) / (count - 1)
    scale, baseline = np.mean([(x.scale, x.baseline_noncentrality) for x in tests], 0).tolist()
    test = ExactFitTest(
        max(float(statistics.mean()) - df * excess, 0.0) / (1 + increase),
        df,
        scale * (1 + increase),
        baseline - scale * baseline_df * (excess + increase),
        baseline_df,
    )
    return PooledTest(test, increase, df ** (-3 / count) * _rubin_df(count, increase))


def _rubin_df(count: int, increase: float) -> float:
    return (count - 1) * (1 + 1 / increase) ** 2 if increase > 1e-100 else np.inf
