"""Training any module that gives each row a log-likelihood, by minibatch gradient descent."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd
import torch
from pytorch_lightning import LightningModule
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor, nn

from mixfa.data.schema.comparison import same_columns
from mixfa.data.schema.encoding import TableEncoding
from mixfa.errors import DataError, DataWarning, warn
from mixfa.heads import Head
from mixfa.metrics import MeanLogLikelihood
from mixfa.nn.layers import Readout
from mixfa.nn.part import table_parts
from mixfa.training.arguments import warn_of_minimising
from mixfa.training.minibatches import Batch
from mixfa.training.randomness import RepeatableDraws
from mixfa.training.stopping import BestWeights, WeightAverage
from mixfa.utils.arguments import check_count, check_positive

_WARM_UP_STEPS = 50
_BETAS = 0.9, 0.99  # with 0.999, early gradients would dominate most of a short fit
# A head's intercept or log-variance may have to move several units, and a weight far less.
_HEAD_RATE_FACTOR = 10.0
# "auto" waits for this many validations, and on a small table for this many steps.
_MIN_PATIENCE, _PATIENCE_STEPS = 9, 450
_HALVINGS_IN_PATIENCE = 3


class TrainingPlan(LightningModule):
    """Maximise a module's mean log-likelihood, and keep the weights that validate best.

    The module is called as ``module(values)``, or as ``module(values, covariates)`` if the batches
    have any. It returns each row's log-likelihood or a bound on it, of shape (rows,). It may
    instead return a dict of such tensors, with ``"log_likelihood"`` among them. Then ``"loss"`` is
    minimised if it is there. Each term's weighted mean is logged once an epoch, as
    ``train/<name>`` and ``val/<name>``.

    The optimiser is AdamW. Its rate warms up over 50 steps, and halves whenever a third of the
    patience passes without a better ``val/log_likelihood``. When all of it has passed, training
    stops. However ``Trainer.fit`` ends, short of an error, the module has its best weights. They
    may be those that it began with, since Lightning's sanity check is run on all validation rows.
    Without validation rows, all this follows ``train/log_likelihood``.

    Validation always draws the same random numbers, so that a bound which samples gives a smooth
    curve. Everything else is the Trainer's: precision, clipping, callbacks, loggers and DDP.

    Parameters
    ----------
    module : torch.nn.Module
        The network. Those of its parameters that require a gradient are trained.
    learning_rate : float, default=0.003
        The highest rate. The heads' own parameters get ten times as much.
    weight_decay : float, default=0.01
        For matrices. Biases and the heads' parameters have none.
    patience : int, "auto" or None, default="auto"
        The number of validations without a gain that ends training. "auto" is 9, or on a small
        table as many as span 450 steps. None keeps the rate constant, and leaves stopping to the
        Trainer.
    min_delta : float, default=0.001
        The least gain that counts, in nats per row.
    averaging : float, default=0.0
        If positive, the weights that are validated and kept are a moving average over about this
        share of the steps so far, such as 0.05. That removes most of the noise of the last steps.

    Attributes
    ----------
    module : torch.nn.Module
        As it was given.

    Examples
    --------
    >>> import mixfa, pytorch_lightning as pl
    >>> class Margins(torch.nn.Module):
    ...     def __init__(self, data):
    ...         super().__init__()
    ...         self.likelihood = mixfa.nn.TableLikelihood(data.encoding, data.values)
    ...
    ...     def forward(self, values):
    ...         return self.likelihood(values.new_zeros(self.likelihood.n_entries)).log_prob(values)
    >>> data = mixfa.nn.TableDataModule(mixfa.load_penguins())
    >>> plan = mixfa.nn.TrainingPlan(Margins(data))
    >>> pl.Trainer(max_epochs=3, accelerator="cpu", barebones=True).fit(plan, data)
    >>> plan.history[["train/log_likelihood", "val/log_likelihood"]].shape
    (3, 2)
    """

    def __init__(
        self,
        module: nn.Module,
        learning_rate: float = 3e-3,
        *,
        weight_decay: float = 0.01,
        patience: int | Literal["auto"] | None = "auto",
        min_delta: float = 1e-3,
        averaging: float = 0.0,
    ) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise DataError(f"module must be a torch.nn.Module, not a {type(module).__name__}.")
        check_positive("learning_rate", learning_rate)
        check_positive("weight_decay", weight_decay, or_zero=True)
        check_positive("min_delta", min_delta, or_zero=True)
        check_positive("averaging", averaging, or_zero=True)
        if patience is not None:
            check_count("patience", patience, auto=True)
        self.save_hyperparameters(ignore="module")
        self.module = module
        self._reset()

    def _reset(self) -> None:
        self._best, self._rate_factor = BestWeights(), 1.0
        self._average = WeightAverage(self.hparams["averaging"])
        self._history: dict[int, dict[str, float]] = {}
        self._means: dict[str, MeanLogLikelihood] = {}

    @property
    def history(self) -> pd.DataFrame:
        """The logged values, with a line for each epoch."""
        return pd.DataFrame.from_dict(self._history, orient="index").rename_axis("epoch")

    @property
    def best_score(self) -> float:
        """The highest mean log-likelihood so far, which is that of the weights that are kept."""
        return self._best.score

    def forward(self, *inputs: Any) -> Any:
        """Call the module."""
        return self.module(*inputs)

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise DataError(
                f"precision={self.trainer.precision!r} would round the table's cells to two or "
                "three digits. Use 'bf16-mixed' or '16-mixed', which keep them in float32."
            )
        self._check_encoding(getattr(self.trainer.datamodule, "encoding", None))  # type: ignore[attr-defined]
        if stage != "fit":
            return
        warn_of_minimising(self.trainer.callbacks)  # type: ignore[attr-defined]
        self._reset()  # a checkpoint is loaded after this
        if not self.module.training:  # as after loading; a submodule in eval mode is left so
            self.module.train()
        if self.trainer.num_sanity_val_steps:  # use all rows, as the start may be the best
            self.trainer.num_sanity_val_steps = math.inf

    def _check_encoding(self, served: TableEncoding | None) -> None:
        """Refuse a data module with another encoding, in which a code would mean another level."""
        if served is None:
            return
        # A part of another width cannot be handed these rows, and is for some other table.
        encodings = [part.encoding for part in table_parts(self.module).values()]
        encodings = [x for x in encodings if len(x.modelled) == len(served.modelled)]
        if encodings and not any(same_columns(served, encoding) for encoding in encodings):
            raise DataError(
                "The data module has other columns or levels than the module was built for. Give "
                "it the module's own, as in TableDataModule(table, encoding=encoding)."
            )

    def configure_callbacks(self) -> RepeatableDraws:
        return RepeatableDraws()

    def configure_optimizers(self) -> Any:
        heads = [
            part
            for part in self.module.modules()
            if isinstance(part, Head) or (isinstance(part, Readout) and part.has_loadings)
        ]
        of_heads = {id(parameter) for head in heads for parameter in head.parameters()}
        groups: dict[str, list[nn.Parameter]] = {"matrices": [], "biases": [], "heads": []}
        for parameter in (x for x in self.module.parameters() if x.requires_grad):
            name = "matrices" if parameter.ndim > 1 else "biases"
            groups["heads" if id(parameter) in of_heads else name].append(parameter)
        rate = self.hparams["learning_rate"]
        options = {
            "matrices": {"weight_decay": self.hparams["weight_decay"]},
            "heads": {"lr": _HEAD_RATE_FACTOR * rate},
        }
        optimizer = torch.optim.AdamW(
            [{"name": k, "params": v, **options.get(k, {})} for k, v in groups.items() if v],
            rate,
            betas=_BETAS,
            weight_decay=0.0,
            # Lightning cannot clip the gradients of a fused optimiser under mixed precision.
            fused=self.trainer.precision.endswith("true"),
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(1.0, (step + 1) / _WARM_UP_STEPS) * self._rate_factor
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, batch: Batch) -> Tensor:
        terms = self._terms("train", batch)
        loss = terms["loss"] if "loss" in terms else -terms["log_likelihood"]
        # The weights average one over the table, so this is unbiased for its weighted mean.
        return (batch.weights * loss).mean()

    def on_train_batch_end(self, *_: Any) -> None:
        self._average.update(self.module, self.global_step)

    def validation_step(self, batch: Batch) -> None:
        self._terms("val", batch)

    def test_step(self, batch: Batch) -> None:
        self._terms("test", batch)

    def predict_step(self, batch: Batch) -> Any:
        return self._output(batch)

    def _output(self, batch: Batch) -> Any:
        if not isinstance(batch, Batch):
            raise DataError(
                f"TrainingPlan got a {type(batch).__name__} for a batch. Train on a "
                "mixfa.nn.TableDataModule, or have your own loader give a mixfa.nn.Batch."
            )
        values, _, covariates = batch
        return self.module(values, covariates) if covariates.shape[1] else self.module(values)

    def _terms(self, stage: str, batch: Batch) -> Mapping[str, Tensor]:
        """Run the module, and add its terms to the epoch's means."""
        output, weights = self._output(batch), batch.weights
        terms = output if isinstance(output, Mapping) else {"log_likelihood": output}
        for name in ("log_likelihood", *terms):
            if (shape := getattr(terms.get(name), "shape", None)) != weights.shape:
                found = f"the shape {tuple(shape)}" if shape is not None else "no tensor"
                raise DataError(
                    f"The module must return a {name!r} for each of the batch's {len(weights)} "
                    f"rows, and gave {found}. Do not average or negate it: the plan does both."
                )
        for name, term in terms.items():
            if (key := f"{stage}/{name}") not in self._means:
                self._means[key] = MeanLogLikelihood().to(self.device)
            self._means[key].update(term.detach(), weights)
        return terms

    def _log_means(self, stage: str) -> float | None:
        """Log the means over all processes' rows, and return that of the log-likelihood."""
        keys = [key for key in self._means if key.startswith(f"{stage}/")]
        means = {key: float(self._means.pop(key).compute()) for key in keys}
        if self.trainer.sanity_checking:
            return means.get("val/log_likelihood")
        if stage == "train":
            means["train/learning_rate"] = self.trainer.optimizers[0].param_groups[0]["lr"]
        if not self.trainer.barebones:
            # They are already equal in all processes, but Lightning warns unless it makes them so.
            self.log_dict(means, prog_bar=stage == "val", sync_dist=True)
        if self.trainer.state.fn != "fit":
            return None
        self._history.setdefault(self.current_epoch, {}).update(means)
        return means.get(f"{stage}/log_likelihood")

    def on_validation_epoch_start(self) -> None:
        # Copy now: a callback may have swapped in averaged parameters, only until the end.
        self._swap_average()
        self._validated_state = self._copy_state()

    def _swap_average(self) -> None:
        if self.trainer.state.fn == "fit":  # afterwards the module has the best of the averages
            self._average.swap(self.module)

    def _copy_state(self) -> dict[str, Tensor]:
        return {name: tensor.clone() for name, tensor in self.module.state_dict().items()}

    def on_test_epoch_end(self) -> None:
        self._log_means("test")

    def on_validation_epoch_end(self) -> None:
        self._swap_average()
        is_repeat = self.global_step == self._best.step > 0  # as when a run is resumed
        if (score := self._log_means("val")) is not None and not is_repeat:
            if score == -math.inf:
                warn(
                    "val/log_likelihood is −∞, so it cannot choose the best weights. Look for a "
                    "validation row that is outside the bounds, or that its head cannot hold.",
                    DataWarning,
                )
            self._judge(score, self._validated_state)

    def on_train_epoch_end(self) -> None:
        score = self._log_means("train")
        if score is not None and not self._validates:
            self._judge(score, self._copy_state() | self._average.copy())
        if score is not None and math.isnan(score):
            self.trainer.should_stop = True
            message = (
                f"The training log-likelihood turned NaN in epoch {self.current_epoch}. Lower "
                "learning_rate or clip the gradients, and check that the network never computes "
                "with the NaN of a gap."
            )
            if not any(math.isfinite(x["train/log_likelihood"]) for x in self._history.values()):
                raise FloatingPointError(message)
            warn(f"{message} The best weights before that are kept.", ConvergenceWarning)

    @property
    def _validates(self) -> bool:
        return self.trainer.enable_validation and bool(self.trainer.val_dataloaders)

    def _judge(self, score: float, state: dict[str, Tensor]) -> None:
        """Keep the ``state`` if its score is the best, and halve the rate or stop on a plateau."""
        self._best.update(state, score, self.global_step, self.hparams["min_delta"])
        if (patience := self._patience) is None or not self._best.n_stale:
            return
        if self._best.n_stale % math.ceil(patience / _HALVINGS_IN_PATIENCE) == 0:
            self._rate_factor /= 2
        self.trainer.should_stop |= self._is_out_of_patience

    @property
    def _patience(self) -> int | None:
        if (patience := self.hparams["patience"]) != "auto":
            return patience
        return max(_MIN_PATIENCE, math.ceil(_PATIENCE_STEPS / max(1, self._best.steps_between)))

    @property
    def _is_out_of_patience(self) -> bool:
        return (patience := self._patience) is not None and self._best.n_stale >= patience

    def get_extra_state(self) -> dict[str, Any]:
        """Put the history in the ``state_dict``, which is all that spawned processes send back."""
        return {"history": self._history, "best_score": self._best.score}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._history, self._best.score = state["history"], state["best_score"]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["plan"] = {
            "best": vars(self._best),
            "rate_factor": self._rate_factor,
            "average": vars(self._average),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint["plan"]
        self._best, self._rate_factor = BestWeights(**state["best"]), state["rate_factor"]
        self._average = WeightAverage(**state["average"])

    def on_train_start(self) -> None:
        self.trainer.should_stop = self._is_out_of_patience

    def on_fit_end(self) -> None:
        """Load the best parameters only now, so that the last checkpoint matches its optimiser."""
        if self._best.weights is not None:
            self.module.load_state_dict(self._best.weights)
