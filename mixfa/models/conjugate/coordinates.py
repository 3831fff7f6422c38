"""The unconstrained, well-conditioned coordinates in which the factor model is optimised.

A column's communality c / (1 + c) is parametrised as a squared sine. A Heywood case, in which the
uniqueness reaches its floor, is then an ordinary optimum and not a valley that runs to infinity.
Total variances and level proportions are roughly unaffected when a loading grows. A rare level's
logit is rescaled, because the data have little information about it.

A *point* is a flat vector of five parts:

1. The direction of each entry's loadings.
2. Under equal norms, the angle that all columns share.
3. The continuous columns' locations.
4. Their log total variances.
5. The levels' scaled logits.

The last three are called the *margins*.
"""

from collections.abc import Collection

import torch
from torch import Tensor, nn

from mixfa.models.conjugate.model import FactorModel
from mixfa.models.conjugate.parameters import FactorParameters
from mixfa.models.factor.layout import CONTINUOUS_FLOOR, DISCRETE_FLOOR

TINY = 1e-60


class Coordinates(nn.Module):
    """Maps points of shape (..., size) to the model's parameters, and back.

    Parameters
    ----------
    model : FactorModel
        Frozen parameters keep their values in this model, and ``store`` writes to it.
    frozen_loadings, frozen_heads : collection of int
        The table's columns whose loadings, or whose intercepts and noise, must not change.
    added : pair of Tensor, optional
        Masks of the entries and of the levels that are new. These are free even in a frozen column.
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
        n_loadings = model.raw_loadings.numel()
        self.sizes = [n_loadings, int(model.equal_norms), count, count, len(proportions)]

    def forward(self, points: Tensor) -> FactorParameters:
        """Return the parameters at points of shape (..., size).

        A column has a direction d and an angle θ, which is ‖d‖ or, under equal norms, the shared
        angle. Then

            loadings λ = d/‖d‖ · s/√(1 − s²),  with s = max_sine · sin θ,
            log noise variance = log total variance − log(1 + ‖λ‖²),
            a level's logit = its coordinate · logit_scale − ‖g‖²/2.
        """
        layout = self.layout
        directions, angle, location, log_variance, logits = points.split(self.sizes, -1)
        directions = layout.centred(directions.unflatten(-1, self.model.raw_loadings.shape))
        lengths = (layout.squared_norms(directions) + TINY).sqrt()
        sine = (angle[..., None] if self.model.equal_norms else lengths).sin() * self.max_sine
        norms = sine * (1 - sine.square()).rsqrt()
        if self.any_frozen:
            with torch.no_grad():
                frozen = self.model.weights()
            if self.norm_is_frozen:
                norms = layout.squared_norms(frozen.loadings).sqrt()
        loadings = directions * layout.per_entry(norms / lengths)
        if self.any_frozen:
            loadings = torch.where(self.fixed_entry, frozen.loadings, loadings)

        vectors = layout.level_vectors(loadings, self.proportions)
        noise = log_variance - loadings[..., : layout.n_continuous, :].square().sum(-1).log1p()
        logits = logits * self.logit_scale - 0.5 * vectors.square().sum(-1)
        if self.any_frozen:
            location = torch.where(self.fixed_head, frozen.location, location)
            noise = torch.where(self.fixed_head, frozen.log_noise_variance, noise)
            logits = torch.where(self.fixed_level, frozen.logits, logits)
        return FactorParameters(loadings, location, noise, logits, vectors)

    def point_at(self, loadings: Tensor, margins: Tensor | None = None) -> Tensor:
        """Return the points with these loadings and margins.

        By default the margins are those that the heads measured when they were calibrated.
        """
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
        """Return the point of the model's current parameters."""
        current = self.model.weights()
        explained = current.continuous_loadings.square().sum(-1)
        logits = (current.logits + 0.5 * current.vectors.square().sum(-1)) / self.logit_scale
        margins = [current.location, current.log_noise_variance + explained.log1p(), logits]
        return self.point_at(current.loadings, torch.cat(margins))

    @torch.no_grad()
    def store(self, point: Tensor) -> None:
        """Write the parameters of one point to the model."""
        loadings, location, noise, logits, _ = self(point)
        # Add back each column's mean raw vector, so that free levels line up with frozen ones.
        if self.any_frozen:
            raw = self.model.raw_loadings
            loadings = torch.where(self.fixed_entry, raw, loadings + raw - self.layout.centred(raw))
        self.model.assign(loadings, location, noise, logits)
        if not self.any_frozen:  # frozen parameters already fix the rotation and the origin
            self.model.canonicalise()
