"""Which inherited methods still hold once a subclass has changed a head's likelihood.

A class's closed forms are written for its own ``log_prob``. A subclass that overrides it loses
them, unless it defines them too, as it may by assignment: ``predict = RealHead.predict``.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

# ``log_prob``, and the methods from which the built-in heads compute it.
_LIKELIHOOD = ("log_prob", "log_probabilities", "wiring", "terms")


def _was_written_for(owner: type, head: type) -> bool:
    """A class that leaves the likelihood abstract has methods that hold for any."""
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
    """Whether the class has this method, and it was written for the class's own likelihood."""
    owners = _owners(head, name)
    return bool(owners) and _was_written_for(owners[0], head)


def replace_closed_forms(head: Any) -> dict[str, Callable[..., Any]]:
    """Give a new class the general form of each method that no longer holds, if there is one.

    The parents keep theirs, so ``super()`` still gives the old likelihood's answers. Returns the
    methods that were replaced, by name.
    """
    has_levels = head.cell_support != "numbers" and hasattr(head, "decide")
    names = ["regress", "global_bound", "mode"]
    if not holds(head, "expand"):  # which takes what ``read`` gives, so they go together
        names += ["read", "expand"]
    if has_levels:
        names += list(_BY_ENUMERATION)
    elif not holds(head, "mean"):  # from which these follow
        names += ["match_margin", "summarise"]
    replaced = {name: getattr(head, name) for name in names if not holds(head, name)}
    for name, inherited in replaced.items():
        general = next(vars(x)[name] for x in _owners(head, name) if _was_written_for(x, head))
        if name == "expand":
            general = _with_curvature_of(inherited, general)
        setattr(head, name, _BY_ENUMERATION.get(name, general) if has_levels else general)
    return replaced


def missing_methods(head: type) -> list[str]:
    """Those that no longer hold and have no general form. A ``predict`` may follow ``mean``."""
    required = ["sample"] if holds(head, "mean") else ["sample", "predict"]
    return [name for name in required if not holds(head, name)]


@cache
def with_closed_forms(head: Any) -> Any:
    """The class with all its inherited methods, as models saved by earlier releases used it."""
    if not head._replaced:
        return head
    kept = {name: getattr(head, name, None) for name in ("log_probabilities", "mean")}
    kept = {name: method for name, method in kept.items() if method} | head._replaced
    # In those releases BinaryHead's shortcut also outlived an override of the general form.
    declares = ("shortcut",) if head.max_levels == 2 else ()
    return type(head.__name__, (head,), kept | {"__module__": __name__, "declares": declares})


def _with_curvature_of(inherited: Callable[..., Any], general: Callable[..., Any]) -> Any:
    """Autograd gives no curvature for a unit of several entries, so the parent's guides a step."""

    def expand(self: Any, cells: Tensor, predictor: Tensor) -> Any:
        exact = general(self, cells, predictor)
        if max(self.widths) == 1:
            return exact
        guide = inherited(self, cells, predictor)
        return exact._replace(diagonal=guide.diagonal, rank_one=guide.rank_one)

    return expand


def level_log_probabilities(head: Any, predictor: Tensor) -> Tensor:
    return head.level_log_probabilities(predictor)


def _predict(self: Any, predictor: Tensor) -> Tensor:
    return self.decide(self.level_log_probabilities(predictor).exp())


def _summarise(self: Any, values: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
    return self.decide((weights[..., None] * self.level_log_probabilities(predictors).exp()).sum(0))


def _sample(self: Any, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
    return self._level_blocks().draw(self.level_log_probabilities(predictor).exp(), generator)


_BY_ENUMERATION = {"predict": _predict, "summarise": _summarise, "sample": _sample}
