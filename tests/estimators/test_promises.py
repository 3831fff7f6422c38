"""What every estimator promises. A new model joins by adding a line to ``cases.CASES``."""

import itertools
import json
import logging
import os
import pickle
import random
import re
import signal
import subprocess
import sys
import tracemalloc
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import polars as pl
import pytest
import safetensors
import safetensors.torch
import torch
from pandas.testing import assert_frame_equal
from pytorch_lightning import Callback
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from torch.utils._python_dispatch import TorchDispatchMode

import mixfa
from cases import CASES, CUT_SHORT, fit_once, marked
from mixfa.estimators import ESTIMATORS

STORED = Path(__file__).with_name("stored")
slow_for_networks = pytest.mark.parametrize("case", marked(CASES, networks_are_slow=True), ids=str)


@pytest.fixture(params=marked(CASES), ids=str)
def case(request):
    return request.param


@pytest.fixture
def table(case):
    return case.table()


@pytest.fixture
def model(case):
    return pickle.loads(pickle.dumps(fit_once(case)))


@pytest.fixture
def summed(case, model):
    """The model, with so many draws that its sampling error cannot hide a wrong sum."""
    if case.summing_draws:
        model.module_.n_draws = case.summing_draws
    return model


@pytest.fixture
def real(case):
    if fit_once(case).types_[case.number] != "real":
        pytest.skip("takes no real columns")
    return case.number


def results(model, table):
    scores = [model.transform(table).to_numpy()] if hasattr(model, "transform") else []
    return np.column_stack([model.score_samples(table), *scores])


def test_every_estimator_is_held_to_the_promises():
    assert {case.estimator for case in CASES} == {
        estimator
        for name in ESTIMATORS
        if hasattr(estimator := getattr(mixfa, name), "score_samples")
    }


class TestMissingCellsAreMarginalised:
    def test_a_gap_is_the_sum_over_its_levels(self, case, summed, table):
        rows = table[case.discrete].reindex(columns=table.columns)[:20]
        levels = table[case.labelled].dropna().unique()
        total = sum(np.exp(summed.score_samples(rows.assign(**{case.labelled: x}))) for x in levels)
        gap = summed.score_samples(rows.assign(**{case.labelled: None}))
        if case.gap_error:
            assert np.abs(np.exp(gap) / total - 1).mean() < case.gap_error
            return
        np.testing.assert_allclose(np.exp(gap), total, rtol=1e-8 + case.error)

    def test_an_empty_row_gets_the_prior(self, case, model, table):
        empty = pd.DataFrame(np.nan, index=[0], columns=table.columns)
        found = results(model, empty)[0]
        if case.prior_scores:
            np.testing.assert_allclose(found[1:], case.prior_scores(model), atol=0.1)
        np.testing.assert_allclose(found[: 1 if case.prior_scores else None], 0, atol=1e-8)
        assert model.impute(empty).notna().all(axis=None)

    @slow_for_networks
    def test_the_fit_is_not_biased_by_gaps_that_depend_on_other_cells(self, case):
        """Dropping or mean-filling these rows would pull the mean down by half a deviation."""
        if not case.fits_whole_rows:
            pytest.skip(
                "a pairwise method, for which the manual requires gaps completely at random"
            )
        full = case.table(rows=1500, gaps=0)
        other = full.select_dtypes("float64").drop(columns=case.number).iloc[:, 0]
        holed = full.assign(
            **{
                case.number: full[case.number].mask(
                    (other > other.mean()) & (np.arange(1500) % 7 > 0)
                )
            }
        )
        drawn = case.new(**case.converging).fit(holed).sample(5000)[case.number]
        bias = abs(holed[case.number].mean() - full[case.number].mean())
        assert abs(drawn.mean() - full[case.number].mean()) < bias / 3


class TestRowsAndColumnsStandAlone:
    def test_a_row_is_the_same_alone_as_in_a_batch(self, model, table):
        rows = table[table.isna().any(axis=1)][:12]
        alone = np.vstack([results(model, rows[i : i + 1]) for i in range(len(rows))])
        np.testing.assert_allclose(
            alone, results(model, table)[table.index.isin(rows.index)], atol=1e-10
        )
        assert_frame_equal(model.impute(rows[3:4]), model.impute(table).loc[rows.index[3:4]])

    def test_columns_match_by_name(self, model, table):
        shuffled = table.iloc[:, ::-1].assign(extra="anything")
        np.testing.assert_array_equal(results(model, shuffled), results(model, table))

    def test_no_rows_give_no_results(self, model, table):
        assert len(results(model, table[:0])) == 0
        assert_frame_equal(model.impute(table[:0]), table[:0])


class TestNewData:
    def test_may_lack_levels(self, case, model, table):
        kept = (table[case.labelled] == table[case.labelled].dropna().iloc[0]).to_numpy()
        part = table[kept].astype({case.labelled: str})
        np.testing.assert_allclose(results(model, part), results(model, table)[kept], atol=1e-10)

    @pytest.mark.parametrize("method", ["score_samples", "impute", "impute_draws"])
    def test_an_unseen_level_warns_once(self, case, model, table, method):
        with pytest.warns(
            mixfa.DataWarning, match=f"'atlantis' in column '{case.labelled}'"
        ) as seen:
            getattr(model, method)(table.assign(**{case.labelled: "atlantis"}))
        assert len(seen) == 1
        assert seen[0].filename == __file__

    @pytest.mark.filterwarnings("ignore::mixfa.DataWarning")
    def test_an_unseen_level_counts_as_missing_and_is_not_lost(self, case, model, table):
        strange, gap = (table.assign(**{case.labelled: value}) for value in ("atlantis", None))
        np.testing.assert_array_equal(results(model, strange), results(model, gap))
        assert (model.impute(strange)[case.labelled] == "atlantis").all()

    def test_a_missing_column_is_named(self, case, model, table):
        with pytest.raises(mixfa.DataError, match=case.number):
            model.score_samples(table.drop(columns=case.number))


class TestImputation:
    def test_keeps_all_but_the_gaps_and_fills_in_valid_values(self, model, table):
        table = table.assign(note=["kept", None] * (len(table) // 2)).iloc[::-1, ::-1]
        table.index = table.index.str[:6]  # labels may repeat
        before = table.copy()
        for filled in (model.impute(table), *model.impute_draws(table, 2)):
            assert_frame_equal(table, before)
            assert_frame_equal(filled.mask(table.isna().to_numpy()), table, check_exact=True)
            assert filled.drop(columns="note").notna().all(axis=None)
            assert filled["note"].isna().sum() == len(table) // 2
            assert np.isfinite(model.score_samples(filled)).all()

    def test_is_the_mean_or_the_mode_of_the_draws(self, case, model, table):
        row = table.dropna()[:1].assign(**{case.number: np.nan, case.labelled: None})
        tables = model.impute_draws(pd.concat([row] * 200), 20)
        draws, means = pd.concat(tables), pd.Series([own[case.number].mean() for own in tables])
        filled = model.impute(row).iloc[0]
        centre = draws[case.number].mean()
        centre = round(centre) if model.types_[case.number] == "binary" else centre
        assert (
            abs(filled[case.number] - centre) < 4 * means.sem()
        )  # a table may have weights of its own
        assert filled[case.labelled] == draws[case.labelled].mode()[0]

    def test_beats_the_column_mean(self, case, model):
        new = case.table(seed=1, gaps=0)
        guess = model.impute(new.assign(**{case.number: np.nan}))[case.number]
        assert (guess - new[case.number]).std() < 0.85 * new[case.number].std()

    def test_samples_have_the_tables_labels_and_dtypes(self, model, table):
        drawn = model.sample(200)
        assert drawn.dtypes.to_dict() == table.dtypes.to_dict()
        assert drawn.notna().all(axis=None)
        assert np.isfinite(model.score_samples(drawn)).all()


def test_ids_text_dates_and_dead_columns_are_set_aside(case, model, table):
    count = len(table)
    clutter = {
        "patient_id": np.arange(count) // 2 * 7,
        "comment": [f"said something about {number}" for number in range(count)],
        "seen": pd.date_range("2020-01-01", periods=count),
        "born": [f"1990-01-{number % 9 + 10}" for number in range(count)],
        "site": "Oslo",
        "blank": np.nan,
    }
    if case.estimator is mixfa.SEM:  # it reads only what its syntax names, which must be usable
        with (
            pytest.raises(mixfa.DataError, match="'comment', which is ignored"),
            pytest.warns(mixfa.DataWarning, match="Set aside: 'comment'"),
        ):
            case.new(syntax="height ~ comment").fit(table.assign(**clutter))
        cluttered = case.new().fit(table.assign(**clutter))
        np.testing.assert_allclose(results(cluttered, table), results(model, table), atol=1e-9)
        return
    with pytest.warns(mixfa.DataWarning) as seen:
        cluttered = case.new().fit(table.assign(**clutter))
    if case.estimator.is_network:  # whose every fit of this table says these two things
        seen = [own for own in seen if not re.search(f"{CUT_SHORT}|are few for", str(own.message))]
    assert len(seen) == 1
    for name in clutter:
        assert name in str(seen[0].message)
        assert cluttered.types_[name] == "ignore"
    np.testing.assert_allclose(results(cluttered, table), results(model, table), atol=1e-9)


class TestConclusionsDoNotDependOnCoding:
    @pytest.mark.parametrize("factor", [1e-9, 1e170])
    @slow_for_networks
    def test_rescaling(self, case, real, model, table, factor):
        scaled = table.assign(**{case.number: (table[case.number] - 500) * factor})
        if case.estimator is mixfa.SEM and factor > 1e154:  # it reports a variance in these units
            with pytest.raises(
                mixfa.DataError, match=r"'height' has a standard .* Change its units"
            ):
                case.new().fit(scaled)
            return
        found = results(case.new().fit(scaled), scaled)
        if case.estimator.is_network and factor > 1e38:
            # Such numbers make it train in float64, in which torch draws other random numbers.
            model = case.new().fit(table, trainer={"precision": "64-true"})
        found[:, 0] += table[case.number].notna().to_numpy() * np.log(factor)
        np.testing.assert_allclose(found, results(model, table), atol=1e-3)

    @slow_for_networks
    def test_renaming_levels(self, case, model, table):
        renamed = table.copy()
        for name in set(case.discrete) - set(case.types):
            levels = sorted(table[name].dropna().unique(), reverse=True)
            renamed[name] = (
                table[name].astype(object).map(dict(zip(levels, "abcdef", strict=False)))
            )
        found = results(case.new().fit(renamed), renamed)
        if case.draws_by_level:
            reseeded = case.new(random_state=1).fit(table).score_samples(table)
            changes = np.abs(np.stack([found[:, 0], reseeded]) - model.score_samples(table)).mean(1)
            assert changes[0] < 1.5 * changes[1]
            return
        np.testing.assert_allclose(found, results(model, table), atol=1e-3 + case.error)

    def test_reordering_rows(self, case, model, table):
        found = results(case.new().fit(table.sample(frac=1, random_state=1)), table)
        np.testing.assert_allclose(found, results(model, table), atol=1e-3)

    def test_a_weight_counts_as_repeats(self, case, table):
        weights = np.arange(len(table)) % 3
        weighted = case.new().fit(table, sample_weight=weights)
        repeated = case.new().fit(table.iloc[np.repeat(np.arange(len(table)), weights)])
        np.testing.assert_allclose(results(weighted, table), results(repeated, table), atol=1e-3)


class TestProbabilitiesAreNormalised:
    def test_over_levels(self, case, summed, table):
        levels = [table[name].dropna().unique() for name in case.discrete]
        rows = pd.DataFrame(itertools.product(*levels), columns=case.discrete)
        total = np.exp(summed.score_samples(rows.reindex(columns=table.columns))).sum()
        assert total == pytest.approx(1, abs=case.normalised_within)

    @slow_for_networks
    def test_over_each_numeric_column_in_its_own_units(self, case, real, summed, table):
        error = case.normalised_within if case.summing_draws else 2e-3
        for name, kind in summed.types_.items():
            if kind in ("real", "positive", "count"):
                top = table[name].max() + 8 * table[name].std()
                low = table[name].min() - 8 * table[name].std() if kind == "real" else 1e-6
                grid = np.arange(int(top)) if kind == "count" else np.linspace(low, top, 4000)
                rows = pd.DataFrame({name: grid}).reindex(columns=table.columns)
                total = np.exp(summed.score_samples(rows)).sum() * (grid[1] - grid[0])
                assert total == pytest.approx(1, abs=error), name


class TestRepeatableAndQuiet:
    def test_the_same_seed_gives_the_same_result(self, case, model, table):
        again = case.new().fit(table)
        np.testing.assert_array_equal(results(again, table), results(model, table))
        assert_frame_equal(again.sample(20), model.sample(20), check_exact=True)
        assert not model.sample(20, random_state=1).equals(model.sample(20))

    def test_no_global_state_files_or_output(
        self, case, table, tmp_path, monkeypatch, capfd, caplog
    ):
        def global_state():
            return (
                random.getstate(),
                np.random.get_state()[1].tolist(),  # noqa: NPY002
                np.random.get_state()[2],  # noqa: NPY002
                torch.get_rng_state().tolist(),
                torch.get_default_dtype(),
                torch.get_num_threads(),
                torch.is_grad_enabled(),
                torch.are_deterministic_algorithms_enabled(),
                [logging.getLogger(name).level for name in (None, "pytorch_lightning")],
                list(warnings.filters),
                dict(os.environ),
            )

        fit_once(case)  # lazy imports may set their own libraries up
        monkeypatch.chdir(tmp_path)
        before = global_state()
        with caplog.at_level(logging.INFO, "pytorch_lightning"):
            model = case.new(random_state=None).fit(table)
        results(model, table), model.sample(5), model.impute_draws(table, 2)
        assert global_state() == before
        assert not list(tmp_path.iterdir())
        assert tuple(capfd.readouterr()) == ("", "")
        assert not caplog.records

    def test_fits_whatever_the_callers_torch_modes(self, case, model, table):
        with torch.no_grad():
            again = case.new().fit(table)
        np.testing.assert_array_equal(results(again, table), results(model, table))


class TestFailedFits:
    def test_stopping_early_warns(self, case, table):
        with pytest.warns(ConvergenceWarning, match="without converging"):
            model = case.new(**case.converging).fit(table, trainer={"max_epochs": 1})
        assert not model.converged_

    def test_nan_raises_and_leaves_the_old_model(self, case, model, table):
        class Poison(Callback):
            def on_train_start(self, trainer, module):
                for parameter in module.parameters():
                    parameter.data.fill_(torch.nan)
                for optimizer in trainer.optimizers:
                    getattr(optimizer, "accepted", torch.zeros(1)).fill_(torch.nan)

        before, fresh = results(model, table), case.new()
        # By default a GLFM that these rows cannot improve would not be trained at all.
        for fit in (fresh.fit, model.fit, partial(model.finetune, prior_rows=200)):
            with pytest.raises(FloatingPointError, match="NaN"):
                fit(table, trainer={"callbacks": [Poison()]})
        np.testing.assert_array_equal(results(model, table), before)
        with pytest.raises(NotFittedError):
            fresh.score_samples(table)

    def test_ctrl_c_stays_a_keyboard_interrupt(self, case, table):
        class Interrupt(Callback):
            def on_train_epoch_end(self, trainer, module):
                raise KeyboardInterrupt

        handler = signal.getsignal(signal.SIGINT)
        with pytest.raises(KeyboardInterrupt):
            case.new().fit(table, trainer={"callbacks": [Interrupt()]})
        assert signal.getsignal(signal.SIGINT) is handler


class TestModelFile:
    @pytest.fixture
    def path(self, model, tmp_path):
        model.save(tmp_path / "model.safetensors")
        return tmp_path / "model.safetensors"

    def test_a_loaded_model_gives_the_same_results(self, model, table, path):
        loaded = mixfa.load(path)
        assert (loaded.get_params(), loaded.types_) == (model.get_params(), model.types_)
        np.testing.assert_array_equal(results(loaded, table), results(model, table))
        assert_frame_equal(loaded.impute(table), model.impute(table), check_exact=True)
        assert_frame_equal(loaded.sample(9), model.sample(9), check_exact=True)
        for name, result in model.results().tables.items():
            assert_frame_equal(loaded.results().tables[name], result, check_exact=True)

    @slow_for_networks
    def test_damage_anywhere_is_noticed(self, path):
        whole = path.read_bytes()
        flips = (
            whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in range(0, len(whole), 37)
        )
        for content in (b"", whole[:-8], pickle.dumps({}), safetensors.torch.save({}), *flips):
            path.write_bytes(content)
            with pytest.raises(mixfa.DataError, match=r"damaged|newer"):
                mixfa.load(path)

    def test_a_newer_format_says_to_upgrade(self, path):
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata()
        assert json.loads(metadata["description"])["written_by"] == mixfa.__version__
        tensors = safetensors.torch.load(path.read_bytes())
        safetensors.torch.save_file(tensors, path, metadata | {"format_version": "99"})
        with pytest.raises(mixfa.DataError, match=r"version 99.*Upgrade"):
            mixfa.load(path)

    def test_a_failed_save_keeps_the_old_file(self, model, path, monkeypatch):
        def full_disk(_):
            raise OSError("No space left on device")

        path.write_bytes(b"old")
        monkeypatch.setattr(os, "fsync", full_disk)
        with pytest.raises(OSError, match="No space"):
            model.save(path)
        assert (path.read_bytes(), list(path.parent.iterdir())) == (b"old", [path])


def test_loading_and_applying_neither_unpickle_nor_import_the_training_stack():
    script = f"""
import pathlib
import sys
import mixfa
def refuse(event, _):
    if event == "pickle.find_class":  # only numba may, for the code that it compiled and cached
        sys._getframe(1).f_globals["__name__"].startswith("numba.") or sys.exit(event)
sys.addaudithook(refuse)
kinds = set()
for path in pathlib.Path({str(STORED)!r}).glob("*.safetensors"):
    kinds.add(type(model := mixfa.load(path)))
    if hasattr(model, "recommend"):
        model.recommend([0])
    else:
        rows = model.sample(5).iloc[:, :-1].reindex(columns=list(model.types_))
        model.impute(rows), model.score(rows)
heavy = {{"pytorch_lightning", "hydra", "wandb", "triton", "matplotlib", "torchmetrics"}}
print(sorted(heavy & set(sys.modules)), len(kinds))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.stdout, run.returncode) == (f"[] {len(ESTIMATORS)}\n", 0), run.stderr


class TestBadInput:
    @pytest.mark.parametrize("bad", [np.inf, "tall"])
    def test_a_bad_cell_is_named_with_its_row_and_a_fix(self, case, real, model, table, bad):
        table = table.astype({case.number: object})
        table.loc[table.index[7], case.number] = bad
        for call in (case.new().fit, model.score_samples, model.impute):
            with pytest.raises(
                mixfa.DataError, match=f"'{case.number}'.*{bad}.*{table.index[7]}.*Correct"
            ):
                call(table)

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            ({"types": {"heigth": "real"}}, "'heigth'"),
            ({"types": ["real"]}, "types must map"),
            ({"random_state": "seed"}, "random_state"),
            ({"max_iter": 0}, "max_iter"),
        ],
    )
    def test_bad_arguments(self, case, table, arguments, message):
        with pytest.raises(mixfa.DataError, match=message):
            case.new(**arguments).fit(table)

    def test_a_weight_that_swamps_the_table_is_named(self, case, table):
        weights = np.where(np.arange(len(table)) == 7, 1e9, 1)
        # The tests raise a warning as an error, so the fit goes no further.
        with pytest.raises((mixfa.DataWarning, mixfa.DataError), match="weight"):
            case.new().fit(table, sample_weight=weights)

    def test_bad_tables_and_weights(self, case, table):
        for bad, weights, message in [
            ("table.csv", None, "read_table"),
            (table[:1], None, "two rows"),
            (table.iloc[:, [0, 0, 1]], None, "More than one column"),
            (table, [1, 2], "one weight for each row"),
            (table, -np.ones(len(table)), "not negative"),
        ]:
            with pytest.raises(mixfa.DataError, match=message):
                case.new().fit(bad, sample_weight=weights)

    def test_a_job_past_the_limit_is_refused_before_it_allocates(self, case):
        past = case.past_the_limit
        table, arguments = (past(), {}) if callable(past) else (case.table(), past)
        with LargestTensor() as largest, pytest.raises(mixfa.DataError, match="limit"):
            case.new(types=None, **arguments).fit(table)
        assert largest.size <= 2 * table.size


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            stored = result.coalesce().values() if result.is_sparse else result
            self.size = max(self.size, stored.untyped_storage().nbytes() // stored.element_size())
        return result


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_memory_does_not_grow_with_rows_times_levels(case, monkeypatch):
    rows, levels = case.many_rows, 400
    table = case.table(rows=rows, gaps=0.01)
    zones = pd.Series(np.random.default_rng(0).integers(levels, size=rows), table.index)
    if case.many_levels:
        name = case.segment or case.labelled
        table[name] = zones.mask(table[name].isna()).astype("category")

    def work(model, table):
        results(model, table), model.impute(table), model.sample(len(table))

    work(fit_once(case), case.table())  # so that imports and compilation are not counted
    with monkeypatch.context() as patch:  # GLFM has loops of its own for a table of this size
        patch.setattr("mixfa.models.glfm.pseudo._MAX_STORED", 0)
        if isinstance(case.new(), mixfa.GLFM):
            case.new(max_iter=1).fit(case.table())
    with LargestTensor() as largest, traced_peak() as peak:
        work(case.new(max_iter=1).fit(table), table)
    assert largest.size < rows * levels / 3
    assert peak[0] < 8 * rows * levels / 3


@contextmanager
def traced_peak():
    """The peak bytes of NumPy, pandas, numba and Python, in any thread. It does not see torch."""
    peak = []
    tracemalloc.start()
    try:
        yield peak
        peak.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()


def test_the_traced_peak_sees_numpy_and_numba():
    for allocate in (np.ones, numba.njit(lambda count: np.ones(count))):
        allocate(1)
        with traced_peak() as peak:
            allocate(10**6)
        assert peak[0] >= 8 * 10**6


def test_anomalies_are_flagged_at_the_level_asked(case, model):
    detector = mixfa.AnomalyDetector(model, 0.2, prefit=True).fit(case.table(rows=1000, seed=4))
    new = case.table(rows=1000, seed=5)
    flagged = detector.predict(new) < 0
    assert flagged.mean() == pytest.approx(0.2, abs=4 * np.sqrt(2 * 0.2 * 0.8 / 1000))
    assert set(detector.explain(new[:50]).index) == set(new.index[:50][flagged[:50]])


class TestCommonNames:
    def test_the_log_likelihood_is_the_score_of_the_fitted_rows(self, case, model, table):
        if case.fitted_as_points:
            types = case.types | dict.fromkeys(case.fitted_as_points, "real")
            model = case.new(types=types).fit(table)
        assert model.log_likelihood_ == pytest.approx(model.score(table), abs=1e-3)

    def test_the_log_likelihood_is_saved(self, model, tmp_path):
        model.save(tmp_path / "model.safetensors")
        assert mixfa.load(tmp_path / "model.safetensors").log_likelihood_ == model.log_likelihood_

    def test_the_summary_has_the_figures_and_notes(self, model):
        text = " ".join(model.summary().split())
        assert f"{model.log_likelihood_:.4f} per row" in text
        assert all(" ".join(note.split()) in text for note in model.results().notes)

    def test_convergence_and_sizes(self, model, table):
        assert (type(model.converged_), type(model.n_iter_)) == (bool, int)
        assert model.n_features_in_ == table.shape[1]
        assert hasattr(model, "n_components_") == hasattr(model, "transform")
        if hasattr(model, "transform"):
            names = list(model.get_feature_names_out())
            assert (list(model.transform(table)), model.n_components_) == (names, len(names))

    def test_an_unfitted_model_says_so(self, case):
        for read in (lambda model: model.log_likelihood_, lambda model: model.summary()):
            with pytest.raises(NotFittedError):
                read(case.new())


class TestInterface:
    def test_polars_and_numpy_give_the_same_and_come_back_in_kind(self, model, table):
        polars = pl.from_pandas(table)
        array = table.to_numpy()
        for other in (polars, array):
            np.testing.assert_allclose(results(model, other), results(model, table), atol=1e-12)
        expected = model.impute(table)
        assert model.impute(polars).schema == polars.schema
        assert model.impute(polars).equals(pl.from_pandas(expected))
        assert model.impute(array).shape == array.shape
        assert not pd.isna(model.impute(array)).any()

    @slow_for_networks
    def test_fits_polars_and_numpy(self, case, model, table):
        polars = case.new().fit(pl.from_pandas(table))
        np.testing.assert_allclose(results(polars, table), results(model, table), atol=1e-9)
        if case.segment:
            return  # an array has no name for its segment column, and a number means time bins
        by_position = {table.columns.get_loc(name): kind for name, kind in case.types.items()}
        array = case.new(types=by_position)
        for position, name in enumerate(table if case.estimator is mixfa.SEM else ()):
            array.syntax = array.syntax.replace(name, f"`{position}`")
        array.fit(table.to_numpy())
        np.testing.assert_allclose(
            results(array, table.to_numpy()), results(model, table), atol=1e-3
        )

    @slow_for_networks
    def test_works_in_scikit_learn(self, case, model, table):
        assert clone(model).get_params() == model.get_params()
        search = GridSearchCV(case.new(), {"random_state": [0]}, cv=2, refit=False).fit(table)
        assert np.isfinite(search.best_score_)
        if hasattr(model, "transform"):
            target = table[case.number].fillna(table[case.number].mean())
            pipeline = make_pipeline(case.new(), LinearRegression()).fit(table, target)
            assert pipeline.score(table, target) > 0.4

    def test_scores_keep_the_index_and_lead_back_to_rows(self, case, model, table):
        if not hasattr(model, "transform"):
            pytest.skip("no latent space")
        scores = model.transform(table)
        back = model.inverse_transform(scores)
        assert scores.index.equals(table.index)
        assert back.index.equals(table.index)
        assert back.dtypes.to_dict() == table.dtypes.to_dict()
        assert back[case.number].corr(table[case.number]) > 0.7

    def test_gradients_flow_through_the_module(self, model, table):
        model.module_(model.encode(table)).sum().backward()
        for parameter in filter(lambda own: own.requires_grad, model.module_.parameters()):
            assert parameter.grad.isfinite().all()
            assert parameter.grad.any()

    @pytest.mark.long
    def test_report_is_self_contained_and_escapes_the_users_text(self, case, table, tmp_path):
        hostile = "<script>$\\alert{1}$</script>"
        table = table.rename(columns={case.number: hostile})
        model = case.new()
        if case.estimator is mixfa.SEM:
            model.syntax = model.syntax.replace(case.number, f"`{hostile}`")
        model.fit(table).report(tmp_path / "report.html", table)
        page = (tmp_path / "report.html").read_text()
        assert "&lt;script&gt;" in page
        assert "<script" not in page
        assert page.count("src=") == page.count('src="data:image/png') > 0
