import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import mixfa
from mixfa import DataError, heads, nn
from tables import MIXED_TYPES, mixed_table

OPTIONS = {
    "heads": {"cost": partial(heads.FlexibleHead, n_bins=8), "visits": heads.NegativeBinomialHead},
    "heteroscedastic": ["weight", "visits"],
    "bounds": {"height": (0, None)},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "network.safetensors"


def encoded(dtype=torch.float32):
    encoding = nn.TableEncoding.learn(mixed_table(), MIXED_TYPES)
    return encoding, encoding.encode(mixed_table()).to(dtype)


def network(encoding, values=None, **options):
    likelihood = nn.TableLikelihood(encoding, values, **options)
    embed = nn.TableEmbedding(encoding, values, 8, n_knots=5)
    return torch.nn.Sequential(embed, torch.nn.Linear(8, likelihood.n_entries), likelihood)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_network_and_each_part_come_back_with_every_bit(dtype, path):
    encoding, values = encoded(dtype)
    saved = network(encoding, values, **OPTIONS).to(dtype)
    expected = saved(values).log_prob(values)
    nn.save(saved, path)
    whole = nn.load(path, partial(network, **OPTIONS))
    parts = [nn.save(part, path) or nn.load(path) for part in (saved[0], saved[2])]
    for loaded in (whole, torch.nn.Sequential(parts[0], saved[1], parts[1])):
        assert loaded[0].encoding == loaded[2].encoding == encoding
        assert loaded(values).log_prob(values).equal(expected)


def test_groups_and_the_need_for_a_size_factor_come_back(path):
    table = mixed_table().assign(a=lambda x: x["visits"] + 1, b=lambda x: 2 * x["visits"])
    encoding = nn.TableEncoding.learn(table, MIXED_TYPES | {("a", "b"): "count"})
    values, sizes = encoding.encode(table), torch.rand(300) + 1
    own = {("a", "b"): heads.MultinomialHead, "visits": heads.PoissonHead}
    saved = nn.TableLikelihood(encoding, values, heads=own, size_factor=sizes)
    nn.save(saved, path)
    loaded, predictor = nn.load(path), torch.randn(300, saved.n_entries)
    assert loaded(predictor, sizes).log_prob(values).equal(saved(predictor, sizes).log_prob(values))
    with pytest.raises(DataError, match="size_factor"):
        loaded(predictor)


def test_another_network_or_kind_of_file_is_refused(path):
    saved = network(*encoded())
    nn.save(saved, path)
    student = partial(network, default_heads={"real": heads.StudentHead})  # of the same shapes
    for call, message in [
        (lambda: nn.load(path), "Say how to make one"),
        (lambda: nn.load(path, student), "RealHead.*StudentHead"),
        (lambda: nn.load(path, lambda x: network(x).append(torch.nn.PReLU())), "3.weight"),
        (lambda: mixfa.load(path), "mixfa.nn.load"),
        (lambda: nn.save(saved[1], path), "has none"),
    ]:
        with pytest.raises(DataError, match=message):
            call()
    mixfa.MMFA(1, types=MIXED_TYPES, random_state=0).fit(mixed_table()).save(path)
    with pytest.raises(DataError, match=r"Open it with mixfa\.load"):
        nn.load(path)


def test_applying_a_saved_part_imports_no_trainer(path):
    nn.save(network(*encoded())[2], path)
    program = (
        f"import sys, torch; from mixfa import nn; own = nn.load({str(path)!r}); "
        "own.encoding.decode(own(torch.zeros(2, own.n_entries)).sample()); "
        "assert not {'pytorch_lightning', 'hydra', 'wandb', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_stored_network_gives_what_it_gave():
    """Never write these files again: add new ones beside them."""
    stored = Path(__file__).with_name("stored")
    rows = pd.read_csv(stored / "network_v3.csv")
    loaded = nn.load(stored / "network_v3.safetensors", partial(network, **OPTIONS))
    values = loaded[0].encoding.encode(rows)
    found = loaded(values).log_prob(values).detach()
    np.testing.assert_allclose(found, rows["expected log_prob"], atol=1e-4)
