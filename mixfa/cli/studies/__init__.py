"""What the ``study`` config key names: further work on a fitted model, for a paper's figures.

A study is a function of the model and the run's data, and returns ``Findings``.
"""

from dataclasses import dataclass, field

import pandas as pd

from mixfa.report.figures import Plot


@dataclass(frozen=True)
class Findings:
    metrics: dict[str, float] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    plots: dict[str, Plot] = field(default_factory=dict)
