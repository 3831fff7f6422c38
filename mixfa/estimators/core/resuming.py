"""Checkpointing and resuming a fit that is called from Python."""

import inspect
import os
import secrets
import signal
from collections.abc import Callable, Iterator
from functools import wraps
from pathlib import Path
from typing import Any

from sklearn.base import BaseEstimator
from torch import nn

from mixfa.errors import DataError, listing
from mixfa.estimators.core.fingerprints import file_fingerprint, fingerprint
from mixfa.estimators.core.fit_method import Arguments, Fitted
from mixfa.training.checkpoint import LAST, RunCheckpoints, Stopped, read_checkpoint
from mixfa.training.mps import without_mps
from mixfa.training.run import init_process_group, with_callback
from mixfa.utils.arguments import check_positive
from mixfa.utils.files import remove_partial_files


def resumable(
    fit: Callable[Arguments, Fitted],
    folder: str | os.PathLike[str],
    *,
    checkpoint_seconds: float = 30,
) -> Callable[Arguments, Fitted]:
    """Make a fit keep checkpoints in a folder, and go on from any that it finds there.

    To resume, make the same call again. On the CPU it ends on the same bits as an unbroken fit.
    Ctrl-C and SIGTERM let the epoch end and save it, and then raise ``KeyboardInterrupt`` and
    ``SystemExit``. A ``random_state`` of None is drawn once, and kept in the checkpoint.

    Parameters
    ----------
    fit : method
        An estimator's method that takes ``trainer``, such as ``model.fit`` or ``model.finetune``.
    folder : str or path
        For this fit's checkpoints alone. Every process of the fit must be able to read it.
    checkpoint_seconds : float, default=30
        The time between checkpoints. With 0, every epoch has one.

    Returns
    -------
    callable
        It takes and returns what ``fit`` does. It raises `DataError` if the folder's checkpoint is
        of other data, arguments or starting weights, or of another number of processes. The rest
        of ``trainer`` may change.

    Examples
    --------
    >>> import tempfile, mixfa
    >>> model = mixfa.MMFA(1, random_state=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mixfa.resumable(model.fit, folder)(mixfa.load_penguins()).converged_
    True
    """
    model: Any = getattr(fit, "__self__", None)
    if not isinstance(model, BaseEstimator) or "trainer" not in inspect.signature(fit).parameters:
        raise DataError(
            "resumable takes an estimator's method of fitting, uncalled. Write "
            "resumable(model.fit, folder)(table)."
        )
    check_positive("checkpoint_seconds", checkpoint_seconds, or_zero=True)
    place = Path(folder).expanduser().resolve()

    @wraps(fit)
    def fit_with_checkpoints(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Fitted:
        call = inspect.signature(fit).bind(*args, **kwargs)
        call.apply_defaults()
        for name, value in call.arguments.items():
            if isinstance(value, Iterator):  # taking its fingerprint would exhaust it
                call.arguments[name] = list(value)
        trainer = without_mps(call.arguments["trainer"] or {})
        group = init_process_group(trainer)
        # The first process checks the folder, so that all processes resume or all refuse.
        found: Any = None
        if group.is_main:
            try:
                modules = [k for k, v in model.get_params().items() if isinstance(v, nn.Module)]
                found = _run_in(place, _inputs(fit, call.arguments), group.size, modules)
            except (DataError, OSError) as error:
                found = error
        if isinstance(found := group.broadcast(found), Exception):
            raise found
        metadata, resumed = found
        checkpoints = RunCheckpoints(place, metadata, checkpoint_seconds, resumed)
        call.arguments["trainer"] = with_callback(trainer, checkpoints)

        unset = [name for name, value in model.get_params().items() if value is None]
        open_seeds = [name for name in unset if name.endswith("random_state")]
        model.set_params(**dict.fromkeys(open_seeds, metadata["seed"]))
        try:
            return fit(*call.args, **call.kwargs)
        except Stopped as stop:
            if not group.is_main:  # Lightning kills the first process if another ends in failure
                raise SystemExit(0) from None
            if stop.signal_number == signal.SIGINT:
                raise KeyboardInterrupt from None
            raise SystemExit(128 + stop.signal_number) from None
        finally:
            model.set_params(**dict.fromkeys(open_seeds))

    return fit_with_checkpoints


def _inputs(fit: Any, arguments: dict[str, Any]) -> dict[str, str]:
    """A fingerprint of each input that affects the result, under the name that the user knows."""
    model = fit.__self__
    inputs = model.get_params() | arguments
    del inputs["trainer"]
    if "path" in arguments:
        inputs["path"] = file_fingerprint(Path(arguments["path"]).expanduser())
    if fit.__name__ == "finetune":
        inputs["the fitted model"] = model.module_.state_dict(), model.encoding_.to_json()
    digests = {name: fingerprint(value) for name, value in inputs.items()}
    return digests | {"called": f"{type(model).__name__}.{fit.__name__}"}


def _run_in(
    folder: Path, inputs: dict[str, str], n_processes: int, modules: list[str]
) -> tuple[dict[str, Any], Path | None]:
    """Find the checkpoint in the folder, if there is one, and check that it belongs to this fit.

    Returns the metadata to keep in new checkpoints, and the path to resume from or None.
    ``modules`` names the ``inputs`` that are a user's own networks.
    """
    last = next(filter(Path.exists, [folder / LAST, folder / "checkpoints" / LAST]), None)
    if last is None:
        folder.mkdir(parents=True, exist_ok=True)
        return {"call": inputs, "processes": n_processes, "seed": secrets.randbelow(2**31)}, None
    stored = read_checkpoint(last)
    earlier = stored.get("run", {}) if isinstance(stored, dict) else {}
    if "settings" in earlier:
        raise DataError(
            f"{folder} is of a command-line run, which has more to do than this fit. Finish it "
            f"with mixfa train resume={folder}, and open its model with mixfa.load."
        )
    if "call" not in earlier or last.parent != folder:
        raise DataError(f"{last} is not this fit's checkpoint. Name another folder.")
    if changed := [name for name in inputs if earlier["call"].get(name) != inputs[name]]:
        difference = (
            f"is of {earlier['call']['called']}"
            if "called" in changed
            else f"differs from this fit in {listing(changed)}"
        )
        hint = " A module must start from the same weights, so seed torch before you build it."
        raise DataError(
            f"The checkpoint in {folder} {difference}. Repeat the first call to go on from it, or "
            f"name another folder to start afresh.{hint if set(changed) & set(modules) else ''}"
        )
    if earlier["processes"] != n_processes:
        raise DataError(
            f"The checkpoint is of {earlier['processes']} processes, and this fit has "
            f"{n_processes}. Make the trainer's devices × num_nodes as it was."
        )
    remove_partial_files(folder)
    return earlier, last
