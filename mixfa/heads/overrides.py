"""Which inherited methods are still valid once a subclass has changed a head's likelihood.

A class's closed forms, such as ``expand`` and ``sample``, are written for its own ``log_prob``. A
subclass that overrides ``log_prob`` loses them, and gets general forms that use autograd or
enumerate the levels. It keeps a method by defining it again, which an assignment does too:
``predict = RealHead.predict``.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

# ``log_prob``, and the methods from which the built-in heads compute it.
_LIKELIHOOD = ("log_prob", "log_probabilities", "wiring", "terms")


def _was_written_for(owner: type, head: type) -> bool:
    """Say whether the methods of ``owner`` are valid for the likelihood of its subclass ``head``.

    They are if the likelihood is unchanged, or if ``owner`` leaves it abstract, since its methods
    must then work for any likelihood.
    """
    known = ((name, getattr(owner, name, None)) for name in _LIKELIHOOD)
    return all(
        method is None or _is_abstract(method) or method is getattr(head, name)
        for name, method in known
    )


def _is_abstract(method: object) -> bool:
    return getattr(method, "__isabstractmethod__", False)


def _owners(head: type, name: str) -> list[type]:
    return [owner for owner in head.__mro__ if name in vars(owner)]


def holds(head: type, name: str) -> bool:
    """Say whether the class has this method, and it was written for the class's own likelihood."""
    owners = _owners(head, name)
    return bool(owners) and _was_written_for(owners[0], head)


def replace_closed_forms(head: Any) -> dict[str, Callable[..., Any]]:
    """In a new class, replace each inherited method that is no longer valid by its general form.

    The parents keep their methods, so ``super()`` still gives the old likelihood's answers. Returns
    the methods that were replaced, by name.
    """
    has_levels = head.cell_support != "numbers" and hasattr(head, "decide")
    names = ["regress", "global_bound", "mode"]
    if not holds(head, "expand"):  # it takes the output of ``read``, so both are replaced
        names += ["read", "expand"]
    if has_levels:
        names += list(_BY_ENUMERATION)
    elif not holds(head, "mean"):  # these two are computed from ``mean``
        names += ["match_margin", "summarise"]
    replaced = {name: getattr(head, name) for name in names if not holds(head, name)}
    for name, inherited in replaced.items():
        general = next(vars(x)[name] for x in _owners(head, name) if _was_written_for(x, head))
        if name == "expand":
            general = _with_curvature_of(inherited, general)
        setattr(head, name, _BY_ENUMERATION.get(name, general) if has_levels else general)
    return replaced


def missing_methods(head: type) -> list[str]:
    """List the required methods that are no longer valid and have no general form.

    An inherited ``predict`` is accepted if the class has a valid ``mean``, from which it follows.
    """
    required = ["sample"] if holds(head, "mean") else ["sample", "predict"]
    return [name for name in required if not holds(head, name)]


@cache
def with_closed_forms(head: Any) -> Any:
    """Make a subclass that has the parents' closed forms back, for files of earlier releases.

    Those releases used the inherited methods whatever a subclass had overridden.
    """
    if not head._replaced:
        return head
    kept = {name: getattr(head, name, None) for name in ("log_probabilities", "mean")}
    kept = {name: method for name, method in kept.items() if method} | head._replaced
    # In those releases BinaryHead's shortcut also outlived an override of the general form.
    declares = ("shortcut",) if head.max_levels == 2 else ()
    return type(head.__name__, (head,), kept | {"__module__": __name__, "declares": declares})


def _with_curvature_of(inherited: Callable[..., Any], general: Callable[..., Any]) -> Any:
    """Combine the exact value and gradient from autograd with the parent's curvature.

    The general ``expand`` has no curvature for a unit of several entries. The curvature only sets
    the length of a step, so the parent's is good enough there.
    """

    def expand(self: Any, cells: Tensor, predictor: Tensor) -> Any:
        exact = general(self, cells, predictor)
        if max(self.widths) == 1:
            return exact
        guide = inherited(self, cells, predictor)
        return exact._replace(diagonal=guide.diagonal, rank_one=guide.rank_one)

    return expand


def _predict(self: Any, predictor: Tensor) -> Tensor:
    return self.decide(self.level_log_probabilities(predictor).exp())


def _summarise(self: Any, values: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
    return self.decide((weights[..., None] * self.level_log_probabilities(predictors).exp()).sum(0))


def _sample(self: Any, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
    return self._level_blocks().draw(self.level_log_probabilities(predictor).exp(), generator)


_BY_ENUMERATION = {"predict": _predict, "summarise": _summarise, "sample": _sample}
