PYTHON ?= python3
TORCH := torch==2.13.0
BIN := .venv/bin
READY := .venv/.installed

.PHONY: run test test-long test-gpu test-oldest-triton references lint docs bench install

run: $(READY)
	$(BIN)/python train.py $(ARGS)

# Two processes of one thread each, as the tests are mostly small operations.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=2 --dist=worksteal

test: $(READY)
	$(PYTEST) -m "not long" $(ARGS)

test-long: $(READY)
	$(PYTEST) -m long $(ARGS)

# Fails if there is no GPU, as nothing was checked.
test-gpu: $(READY)
	$(BIN)/python tests/check_gpu.py

# The lowest Triton that pyproject.toml allows, installed beside the environment and not into it.
OLDEST_TRITON := $(shell sed -n 's/.*"triton>=\([0-9.]*\).*/\1/p' pyproject.toml)
TRITON_PATH ?= build/triton-$(OLDEST_TRITON)

test-oldest-triton: $(READY)
	test -d $(TRITON_PATH)/triton || \
		$(BIN)/python -m pip install --quiet --no-deps --target $(TRITON_PATH) triton==$(OLDEST_TRITON)
	MIXFA_TRITON_PATH=$(TRITON_PATH) $(PYTEST) tests/kernels/test_triton_compiles.py

# The tests' values from R. It needs Rscript, or RSCRIPT, with the packages that evaluate.R names.
references: $(READY)
	PYTHONPATH=tests $(BIN)/python tests/reference/make.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Strictly: a broken link or a malformed docstring is an error.
docs: $(READY)
	$(BIN)/python -m sphinx --fail-on-warning --quiet --jobs 2 docs build/docs
	@echo "Open build/docs/index.html"

# HOLZINGER, ABILITY, TAXI, WINE and EPI name real tables, which are otherwise simulated or skipped.
# AGAINST names a git revision to time as well.
bench: $(READY)
	$(BIN)/python -m pip install --quiet $(TORCH) --editable '.[bench]'
	$(BIN)/python benchmarks/bench_jobs.py $(if $(AGAINST),--against "$(AGAINST)") \
		"holzinger=$(HOLZINGER)" "ability=$(ABILITY)" "taxi=$(TAXI)" "wine=$(WINE)"
	for script in benchmarks/bench_*.py; do \
		case $$script in *jobs.py|*prior.py) continue;; *mmfa.py) table="$(TAXI)";; *glfm.py) table="$(WINE)";; \
			*wide.py) table="$(EPI)";; *) table=;; esac; \
		$(BIN)/python $$script $${table:+"$$table"} || exit 1; \
	done
	$(BIN)/python benchmarks/bench_normal_prior.py "$(ABILITY)" "$(EPI)"

install: $(READY)

$(READY): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet $(TORCH) --editable '.[dev]'
	@# A tutorial reads its data files. Its own requirements would bring an old matplotlib.
	$(BIN)/python -m pip install --quiet --no-deps mvlearn==0.5.0
	touch $@
