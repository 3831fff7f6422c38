"""The settings and the small network with which TableLikelihood is tested."""

import pytest
import torch

from mixfa import heads, nn
from tables import MIXED_TYPES, mixed_table

FLEXIBLE = dict.fromkeys(("real", "positive", "count"), heads.FlexibleHead)
SETTINGS = {
    "default": {},
    "heteroscedastic": {
        "heteroscedastic": True,
        "default_heads": {"count": heads.NegativeBinomialHead, "ordinal": heads.ProbitHead},
        "heads": {"weight": heads.StudentHead},
    },
    "flexible": {"default_heads": FLEXIBLE, "bounds": {"?eight": (0, 250)}},
}
every_setting = pytest.mark.parametrize("options", SETTINGS.values(), ids=SETTINGS)


def encoded(table=None, types=MIXED_TYPES, dtype=torch.float32):
    table = mixed_table() if table is None else table
    encoding = nn.TableEncoding.learn(table, types)
    return encoding, encoding.encode(table).to(dtype)


def network_of(encoding, values, **options):
    torch.manual_seed(0)
    likelihood = nn.TableLikelihood(encoding, values, **options)
    embed = nn.TableEmbedding(encoding, values, 64)
    layers = embed, torch.nn.SiLU(), torch.nn.Linear(64, likelihood.n_entries).to(values.dtype)
    return torch.nn.Sequential(*layers, likelihood)


def random_predictor(likelihood, *shape):
    generator = torch.Generator().manual_seed(0)
    predictor = torch.randn(*shape, likelihood.n_entries, generator=generator)
    return predictor.to(likelihood.unit_shares)
