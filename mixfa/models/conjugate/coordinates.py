"""Flat coordinates for the factor model's weights, in which an optimiser moves easily.

A column's communality c / (1 + c) is a squared sine, so a Heywood case is an ordinary optimum
and not a valley that runs to infinity. Total variances and level proportions stay fixed when a
loading grows, and a rare level's logit is rescaled to match its small information.
"""

from collections.abc import Collection

import torch
from torch import Tensor, nn

from mixfa.models.conjugate.model import FactorModel
from mixfa.models.factor.layout import CONTINUOUS_FLOOR, DISCRETE_FLOOR, FactorWeights

TINY = 1e-60


class Coordinates(nn.Module):
    """Maps points of shape (..., size) to weights, and back.

    Parameters
    ----------
    model : FactorModel
        Its weights are what frozen parts keep, and ``store`` writes to it.
    frozen_loadings, frozen_heads : collection of int
        Columns of the table whose loadings, or whose intercepts and noise, must not change.
    added : pair of masks, optional
        The entries and the levels that are new, and so free even in such a column.
    """

    proportions: Tensor
    logit_scale: Tensor
    max_sine: Tensor  # the square root of the largest communality
    fixed_entry: Tensor
    fixed_head: Tensor
    fixed_level: Tensor

    def __init__(
        self,
        model: FactorModel,
        frozen_loadings: Collection[int] = (),
        frozen_heads: Collection[int] = (),
        added: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.model, self.layout = model, model.layout
        self.any_frozen = bool(frozen_loadings or frozen_heads)
        self.norm_is_frozen = model.equal_norms and bool(frozen_loadings)
        columns, count = self.layout.columns, self.layout.n_continuous
        proportions = model.level_proportions()
        floor = proportions.new_full((len(columns), 1), DISCRETE_FLOOR)
        floor[:count] = CONTINUOUS_FLOOR
        loadings, heads = (
            torch.isin(columns, columns.new_tensor(list(frozen)))
            for frozen in (frozen_loadings, frozen_heads)
        )
        entries, levels = loadings[self.layout.entry_place], heads[self.layout.level_place]
        if added is not None:
            entries, levels = entries & ~added[0], levels & ~added[1]
        tables = {
            "proportions": proportions,
            "logit_scale": proportions.clamp_min(1e-6).rsqrt(),
            "max_sine": (1 - (floor.max() if model.equal_norms else floor)).sqrt(),
            "fixed_entry": entries[:, None],
            "fixed_head": heads[:count],
            "fixed_level": levels,
        }
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)
        self.sizes = [
            model.raw_loadings.numel(),
            int(model.equal_norms),
            count,
            count,
            len(proportions),
        ]

    def forward(self, points: Tensor) -> FactorWeights:
        """The weights at points of shape (..., size).

        A column with direction d and angle θ (‖d‖, or one shared angle under equal norms) has the
        loadings d/‖d‖ · s/√(1 − s²), with s = max_sine · sin θ. Its log noise variance is the log
        total variance less log(1 + ‖λ‖²), and a level's logit is its scaled coordinate less ‖g‖²/2.
        """
        layout = self.layout
        directions, angle, location, log_variance, logits = points.split(self.sizes, -1)
        directions = layout.centred(directions.unflatten(-1, self.model.raw_loadings.shape))
        lengths = (layout.squared_norms(directions) + TINY).sqrt()
        sine = (angle[..., None] if self.model.equal_norms else lengths).sin() * self.max_sine
        norms = sine * (1 - sine.square()).rsqrt()
        if self.any_frozen:
            with torch.no_grad():
                frozen_weights = self.model.weights()
            if self.norm_is_frozen:
                norms = layout.squared_norms(frozen_weights.loadings).sqrt()
        loadings = directions * layout.per_entry(norms / lengths)
        if self.any_frozen:
            loadings = torch.where(self.fixed_entry, frozen_weights.loadings, loadings)

        vectors = layout.level_vectors(loadings, self.proportions)
        noise = log_variance - loadings[..., : layout.n_continuous, :].square().sum(-1).log1p()
        logits = logits * self.logit_scale - 0.5 * vectors.square().sum(-1)
        if self.any_frozen:
            location = torch.where(self.fixed_head, frozen_weights.location, location)
            noise = torch.where(self.fixed_head, frozen_weights.log_noise_variance, noise)
            logits = torch.where(self.fixed_level, frozen_weights.logits, logits)
        return FactorWeights(loadings, location, noise, logits, vectors)

    def point_at(self, loadings: Tensor, margins: Tensor | None = None) -> Tensor:
        """Points with these loadings, and by default the margins that the heads measured."""
        layout = self.layout
        if margins is None:
            logits = self.proportions.clamp_min(1e-12).log() / self.logit_scale
            margins = torch.cat([logits.new_zeros(2 * layout.n_continuous), logits])
        loadings = layout.centred(loadings)
        squares = layout.squared_norms(loadings) + TINY
        common = squares.mean(-2, keepdim=True) if self.model.equal_norms else squares
        angles = ((common / (1 + common)).sqrt() / self.max_sine).clamp_max(1.0).asin()
        directions = (loadings * layout.per_entry(angles / squares.sqrt())).flatten(-2)
        shared_angle = angles[..., : self.sizes[1], 0]
        return torch.cat([directions, shared_angle, margins.expand(*loadings.shape[:-2], -1)], -1)

    def margins(self, point: Tensor) -> Tensor:
        return point[sum(self.sizes[:2]) :]

    @torch.no_grad()
    def current_point(self) -> Tensor:
        """The coordinates of the model's own weights."""
        weights = self.model.weights()
        explained = weights.continuous_loadings.square().sum(-1)
        logits = (weights.logits + 0.5 * weights.vectors.square().sum(-1)) / self.logit_scale
        margins = [weights.location, weights.log_noise_variance + explained.log1p(), logits]
        return self.point_at(weights.loadings, torch.cat(margins))

    @torch.no_grad()
    def store(self, point: Tensor) -> None:
        """Write one point to the model."""
        loadings, location, noise, logits, _ = self(point)
        if self.any_frozen:  # a free level keeps its offset from its column's raw vectors
            raw = self.model.raw_loadings
            loadings = torch.where(self.fixed_entry, raw, loadings + raw - self.layout.centred(raw))
        self.model.assign(loadings, location, noise, logits)
        if not self.any_frozen:  # frozen parts hold the axes and the origin in place
            self.model.canonicalise()
