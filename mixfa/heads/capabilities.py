"""The fast paths that may stand in for a head's ``log_prob``.

A class lists the capabilities of its own likelihood in ``declares``. Each capability rests on a few
methods. A subclass inherits it for as long as it overrides none of them, and otherwise has to
declare it again. Models ask with `mixfa.heads.Head.supports`.
"""

from typing import Literal

from mixfa.heads.overrides import holds

Capability = Literal[
    "gaussian",
    "untransformed",
    "points",
    "softmax",
    "latent_response",
    "kernels",
    "shortcut",
    "mean",
    "log_probabilities",
]
_TRANSFORM = (
    *("warp", "log_slope", "warped_interval", "log_bin_width"),
    *("standardise", "log_jacobian", "interval"),
)
_RESTS_ON: dict[Capability, tuple[str, ...]] = {
    "gaussian": ("log_prob",),
    "untransformed": ("log_prob", "sample", "unwarp", *_TRANSFORM),
    "points": ("warped_interval", "interval"),
    "softmax": ("log_prob", "log_probabilities"),
    "latent_response": ("log_prob", "log_probabilities"),
    "kernels": ("log_prob", "log_probabilities", "wiring", "expand", "_logit"),
    "shortcut": ("log_probabilities", "wiring", *_TRANSFORM),
}
_METHODS: tuple[Capability, ...] = "mean", "log_probabilities"


def capabilities_of(head: type) -> frozenset[Capability]:
    """Collect the capabilities that a class declares, and those that it still inherits."""
    found = {name for name in _METHODS if holds(head, name)}
    for parent in head.__mro__:
        for name in vars(parent).get("declares", ()):
            if name not in _RESTS_ON:
                raise TypeError(f"{parent.__name__} declares {name!r}. Use any of {[*_RESTS_ON]}.")
            if all(getattr(head, x, None) is getattr(parent, x, None) for x in _RESTS_ON[name]):
                found.add(name)
    return frozenset(found)
