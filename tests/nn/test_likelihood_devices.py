"""A network of the table's parts on another device, under autocast and compiled."""

import pandas as pd
import pytest
import torch

from likelihoods import SETTINGS, encoded, every_setting, network_of
from other_device import DEVICE, OtherDevice
from tables import MIXED_TYPES, mixed_table


def step(network, values):
    network(values).log_prob(values).mean().backward()


@every_setting
def test_a_step_makes_no_synchronisation_and_no_more_launches_for_more_columns(options, one_thread):
    launches = []
    for copies in (2, 20):
        table = pd.concat([mixed_table().add_suffix(f"{n}") for n in range(copies)], axis=1)
        own = {**options, "bounds": None, "heads": None}
        types = MIXED_TYPES | {"region": "categorical"}
        encoding, values = encoded(table, {f"{name}*": kind for name, kind in types.items()})
        network = network_of(encoding, values, **own)
        with OtherDevice(as_cuda=True) as device:
            network, values = network.to(DEVICE), values[:32].to(DEVICE)
            device.reset_counts()
            step(network, values)
            distribution = network(values)
            distribution.sample(), distribution.mode, distribution.best_guess
            assert (dict(device.synchronisations), device.uploads) == ({}, [])
        launches.append(device.launches.total())
    assert launches[0] == launches[1]


@every_setting
def test_autocast_changes_the_result_by_the_rounding_of_the_network_alone(options):
    encoding, values = encoded()
    network = network_of(encoding, values, **options)
    with torch.autocast("cpu", torch.bfloat16):
        found = network(values).log_prob(values)
        step(network, values)
    torch.testing.assert_close(found, network(values).log_prob(values), rtol=0.01, atol=0.05)
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


@pytest.mark.parametrize(
    ("setting", "backend"),
    [
        *((setting, "aot_eager") for setting in SETTINGS),
        pytest.param("default", "inductor", marks=pytest.mark.long),
        pytest.param("flexible", "inductor", marks=pytest.mark.long),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_parts_compile_as_one_graph(setting, backend):
    encoding, values = encoded()
    network = network_of(encoding, values, **SETTINGS[setting])

    def loss(values):
        return network(values).log_prob(values).mean()

    torch.compiler.reset()
    results = []
    for function in (loss, torch.compile(loss, fullgraph=True, backend=backend)):
        value = function(values)
        results.append((value, torch.autograd.grad(value, list(network.parameters()))))
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-4)
