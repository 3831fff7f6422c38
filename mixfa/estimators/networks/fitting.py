"""Training one network, with settings that are derived from its table."""

import copy
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from mixfa.estimators.core.result import OptimisationRecord
from mixfa.estimators.networks.job import Job
from mixfa.nn.inputs import fits_float32

# An epoch is one pass over the rows, clipped to this range of steps. The time between validations,
# and the time that a fit waits for a gain, then do not grow with the table.
_MIN_STEPS, _MAX_STEPS = 32, 128
# The learning rate halves after about this many steps with no gain. The third halving ends it.
_PLATEAU_STEPS, _HALVINGS = 170, 3
_AVERAGED_SHARE = 0.05
_MARKER = 2.0**-100  # exact in float32, and so small that any arithmetic destroys it
_SEEDING = threading.RLock()


@dataclass(frozen=True, kw_only=True)
class NetworkRecord(OptimisationRecord):
    """The figures of a network's fit. ``curve`` is the held-out log-likelihood, by epoch."""

    training_curve: list[tuple[int, float]]
    n_rows: int
    precision: str
    filled: list[int] | None = None  # the columns whose gaps were drawn for a second stage


@dataclass(frozen=True)
class Schedule:
    """An estimator's arguments for training. ``tol`` is in nats for each cell of a row."""

    learning_rate: float
    batch_size: int
    max_iter: int
    tol: float


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's global generators, from which layers and dropout draw, and then restore them.

    All threads share those generators, so networks that are fitted in threads take turns.
    """
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with _SEEDING, torch.random.fork_rng(devices), torch.inference_mode(False), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        for device in devices:
            torch.cuda.default_generators[device].manual_seed(seed)
        yield


def train_network(network: nn.Module, job: Job, schedule: Schedule) -> dict[str, Any]:
    """Train the float64 ``network`` in place, and leave it at its best parameters.

    Returns the fields of a `NetworkRecord`.
    """
    from mixfa.estimators.networks.splitting import shards_in_memory
    from mixfa.training.estimator_plan import EstimatorPlan, ShardDataModule
    from mixfa.training.run import run_network

    rows, group, arguments = job.rows, job.rows.process_group, dict(job.rows.trainer or {})
    is_double = str(arguments.get("precision")).startswith("64")
    if is_double := is_double or not fits_float32(rows.values, rows.weights):
        arguments.pop("precision", None)  # Lightning's plugin would change torch's default dtype
    dtype = torch.float64 if is_double else torch.float32
    batch_size = schedule.batch_size
    if job.stream is None:
        shards = shards_in_memory(job, _MIN_STEPS * batch_size, dtype)
    else:
        shards = job.stream(rows, dtype)
    if (n_steps := shards[0].n_rows / batch_size / group.size) > _MAX_STEPS:
        arguments.setdefault("limit_train_batches", n_steps := _MAX_STEPS)

    plan = EstimatorPlan(
        network,
        dtype,
        job.frozen,
        schedule.max_iter,
        group,
        learning_rate=schedule.learning_rate,
        patience=_HALVINGS * max(1, round(_PLATEAU_STEPS / n_steps)),
        min_delta=schedule.tol * len(rows.encoding.standalone),
        averaging=_AVERAGED_SHARE,
    )
    if any(parameter.requires_grad for parameter in plan.parameters()):
        seed = rows.generator.initial_seed()
        data = ShardDataModule(*shards, batch_size, seed, group)
        with seeded(seed // 2 + 1 + group.rank):
            run_network(plan, data, arguments, rows.log)
        plan.finish(network)
    network.eval()
    curves = {name: list(curve.dropna().items()) for name, curve in plan.history.items()}
    return {
        "converged": plan.converged,
        "n_iter": plan.n_epochs,
        "stopped_early": plan.stopped_early or None,
        "curve": curves.get("val/log_likelihood", []),
        "training_curve": curves.get("train/log_likelihood", []),
        "n_rows": job.n_rows,
        "precision": str(dtype).removeprefix("torch."),
    }


@torch.no_grad()
def copied_elements(
    network: Any, fitted: nn.Module, prefixes: tuple[str, ...]
) -> dict[str, Tensor]:
    """Mark the elements that a warm start copies, in the parameters that have these prefixes.

    The warm start is run from a copy of ``fitted`` that holds a marker in every element.
    """
    marked, source = copy.deepcopy(network), copy.deepcopy(fitted)
    for module, value in ((marked, 1.0), (source, _MARKER)):
        for parameter in module.parameters():
            parameter.fill_(value)
    marked.warm_start(source)
    return {k: x == _MARKER for k, x in marked.named_parameters() if k.startswith(prefixes)}
