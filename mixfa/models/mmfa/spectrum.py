"""The leading directions of a table of several views, with each view's noise taken out first."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

Chunks = Callable[[], Iterator[Tensor]]  # yields the rows of R, as (rows, entries), on every call

_OVERSAMPLING = 8
_ITERATIONS = 4
_LEAST_STRENGTH = 0.1
_MIN_SHARED_ROWS = 12  # in fewer, unrelated factors would often seem to be one


def principal_loadings(
    chunks: Chunks, view: Tensor, n_rows: float, rank: int, generator: torch.Generator
) -> Tensor:
    """Estimate W in Rᵀ R = W Wᵀ + noise, for columns of about unit variance.

    The noise of a wide view has larger eigenvalues than the factors of a narrow one. So each view
    is first reduced to its own principal components, by subspace iteration, and those are scaled to
    the signal in them. The components of all the views then get a joint decomposition.

    ``view``, of shape (entries,), numbers each entry's view. W has a row for each entry, and at
    most ``rank`` columns, from the strongest.
    """
    members = [(view == number).nonzero()[:, 0] for number in view.unique()]
    width = rank + _OVERSAMPLING
    is_narrow = [len(entries) <= 8 * width for entries in members]
    bases = [
        torch.eye(len(entries), dtype=torch.float64)
        if narrow
        else torch.randn(len(entries), width, generator=generator, dtype=torch.float64)
        for entries, narrow in zip(members, is_narrow, strict=True)
    ]
    for _ in range(0 if all(is_narrow) else _ITERATIONS):
        products = [torch.zeros_like(basis) for basis in bases]
        for chunk in chunks():
            for entries, basis, product in zip(members, bases, products, strict=True):
                part = chunk[:, entries]
                product += part.T @ (part @ basis)
        bases = [torch.linalg.qr(product).Q for product in products]

    sizes = [basis.shape[1] for basis in bases]
    covariance = torch.zeros(sum(sizes), sum(sizes), dtype=torch.float64)
    totals = torch.zeros(len(view), dtype=torch.float64)
    for chunk in chunks():
        totals += chunk.square().sum(0)
        reduced = torch.cat([chunk[:, at] @ x for at, x in zip(members, bases, strict=True)], 1)
        covariance += reduced.T @ reduced
    scalings, signals, excesses = [], [], []
    for number, (entries, rows) in enumerate(zip(members, covariance.split(sizes), strict=True)):
        variances, axes = torch.linalg.eigh(rows.split(sizes, 1)[number])
        variances, axes = variances[-rank:].clamp_min(1e-12), axes[:, -rank:]
        signal, excess = _signal(variances, totals[entries], n_rows)
        bases[number] = bases[number] @ axes
        scalings.append((signal / variances).sqrt())
        signals.append(signal)
        excesses.append(excess)
    by_chunk = [
        [chunk[:, at] @ x * scale for at, x, scale in zip(members, bases, scalings, strict=True)]
        for chunk in chunks()
    ]
    components = [torch.cat(parts) for parts in zip(*by_chunk, strict=True)]
    strengths, mixing = torch.linalg.eigh(_joint_covariance(components))
    # Each component gets its whole excess back, since a factor that starts too small is lost.
    mixing = (mixing * strengths.clamp_min(0.0).sqrt()).flip(1)[:, :rank]
    mixing *= (torch.cat(excesses) / torch.cat(signals)).sqrt()[:, None]
    loadings = mixing.new_empty(len(view), mixing.shape[1])
    parts = mixing.split([basis.shape[1] for basis in bases])
    for entries, basis, part in zip(members, bases, parts, strict=True):
        loadings[entries] = basis @ part
    return loadings


def _joint_covariance(components: list[Tensor]) -> Tensor:
    """The covariance of the views' (rows, components), which are zero where a view is absent.

    Those zeros would weaken the views' correlations, and a shared factor would split into a copy
    for each view. So a pair gets the canonical correlations that it has in the rows with both, by
    whitening each view on those rows and colouring it as in all its own. A ridge of the noise's
    size keeps weak components out of that.
    """

    def power(rows: Tensor, ridge: Tensor | float, exponent: float) -> Tensor:
        variances, axes = torch.linalg.eigh(rows.T @ rows)
        return axes * (variances + ridge) ** exponent @ axes.T

    def on_rows(view: Tensor, shared: Tensor) -> Tensor:
        ridge = int(shared.sum()) / int(view.any(1).sum())
        return view[shared] @ power(view[shared], ridge, -0.5) @ power(view, 1.0, 0.5)

    def between(one: Tensor, other: Tensor) -> Tensor:
        shared = one.any(1) & other.any(1)
        if shared.sum() < _MIN_SHARED_ROWS:
            return one.T @ other
        return on_rows(one, shared).T @ on_rows(other, shared)

    return torch.cat([torch.cat([between(a, b) for b in components], 1) for a in components])


def _signal(variances: Tensor, totals: Tensor, n_rows: float) -> tuple[Tensor, Tensor]:
    """The signal in a view's leading ``variances``, and their excess over the noise's mean.

    The noise's variance σ² is what those axes leave of the entries' ``totals``. In
    its units and with γ = entries / rows, a factor of strength ℓ > √γ has the eigenvalue
    (1 + ℓ)(1 + γ / ℓ), of which (ℓ² − γ) / (ℓ + γ) is signal (Donoho, Gavish and Johnstone, 2018).
    Components that noise alone could give are left a little, so that they keep their order.
    """
    ratio, rank = len(totals) / n_rows, len(variances)
    left = (len(totals) - rank) * (1 - rank / n_rows)
    noise = ((totals.sum() - variances.sum()) / left).clamp(0.01, 1.0) if left > rank else 1.0
    excess = (variances / noise - 1 - ratio).clamp_min(0.0)
    strength = (excess + (excess.square() - 4 * ratio).clamp_min(0.0).sqrt()) / 2
    signal = noise * (strength.square() - ratio) / (strength + ratio)
    least = _LEAST_STRENGTH * variances / (1 + ratio**0.5) ** 2
    return signal.clamp_min(least), (noise * excess).clamp_min(least)
