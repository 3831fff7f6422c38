"""Turns lavaan's model syntax into a complete list of parameters.

`parse` reads the text and needs no table. `expand` adds the parameters that the text leaves to
the defaults, for each group, and finds those that are equal. No text is ever run as code.
"""

from mixfa.estimators.structural.syntax.constraints import Definition, Equality
from mixfa.estimators.structural.syntax.expansion import Model, Row, expand
from mixfa.estimators.structural.syntax.expressions import FUNCTIONS, Expression
from mixfa.estimators.structural.syntax.statements import Syntax, parse

__all__ = [
    "FUNCTIONS",
    "Definition",
    "Equality",
    "Expression",
    "Model",
    "Row",
    "Syntax",
    "expand",
    "parse",
]
