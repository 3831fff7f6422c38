"""What every public method that fits a model does on entry and on exit."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from mixfa.errors import DataError
from mixfa.utils.warning_filters import keeping_filters
from mixfa_kernels._numba import CompilerDisabledError

Arguments = ParamSpec("Arguments")
Fitted = TypeVar("Fitted")


def fit_method(fit: Callable[Arguments, Fitted]) -> Callable[Arguments, Fitted]:
    """Decorate a fit so that it leaves the warning filters as they were, even in threads.

    It also turns the kernels' refusal to run uncompiled into a ``DataError``, which
    ``mixfa_kernels`` cannot import. A context manager as the decorator would put a frame of
    ``contextlib`` on the stack, and warnings would then point there and not at the caller's line.
    """

    @wraps(fit)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Fitted:
        try:
            with keeping_filters():
                return fit(*args, **kwargs)
        except CompilerDisabledError as error:
            raise DataError(str(error)) from None

    return guarded
