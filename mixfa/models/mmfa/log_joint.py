"""The heads that the Laplace kernels know, written as Gaussian and softmax regressions."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mixfa.models.linalg import identity
from mixfa.models.mmfa.scores import with_one
from mixfa_kernels.laplace import LogJoint


def fused_log_joint(
    values: Tensor, parts: list[tuple[Any, Tensor]], mean: Tensor, covariance: Tensor
) -> LogJoint:
    """log N(c; mean, covariance) + log p(these heads' cells | c), for each row of ``values``.

    ``parts`` has heads that support "kernels", each with its loadings, (entries, K + 1). With
    covariance = R Rᵀ, the prior says that R⁻¹ (c − mean) is standard normal, which is K Gaussian
    cells that hold zero.
    """
    rank, root = len(mean), torch.linalg.cholesky_ex(covariance).L
    whiten = torch.linalg.solve_triangular(root, identity(rank, root), upper=False)
    prior_cells = pad(-root.diagonal().log()[None], (0, 0, 2, 0)).expand(len(values), -1, -1)
    cells, noise = [prior_cells], [torch.ones_like(mean)]
    gaussian_loadings = [torch.cat([whiten, -(whiten @ mean)[:, None]], 1)]
    codes, softmax_loadings = [values[:, :0]], [with_one(whiten)[:0]]
    levels: list[int] = []
    for head, loadings in parts:
        if head.parametrisation == "gaussian":
            cells.append(head.read(values[:, head.columns]))
            noise.append(head.noise_scale)
            gaussian_loadings.append(loadings + pad(head.intercept[:, None], (rank, 0)))
        else:
            by_level = head.slope[:, None] * loadings[head.entry]
            codes.append(values[:, head.columns])
            softmax_loadings.append(by_level + pad(head.intercept[:, None], (rank, 0)))
            levels += head.levels
    return LogJoint(
        # Stored by column, as the kernels read them.
        torch.cat([part.permute(1, 2, 0) for part in cells], 1).permute(2, 0, 1),
        torch.cat(gaussian_loadings),
        torch.cat(noise),
        torch.cat(codes, 1),
        torch.cat(softmax_loadings),
        levels,
    )
