# Each target sets up all that it needs.

PYTHON ?= python3
BUDGET ?= cpu
RUNS ?= runs/$(BUDGET)
BIN := .venv/bin
DEMO := --config demo --trainer.default_root_dir runs/demo/n2i
export BUDGET RUNS WALNUTS SCAN

.PHONY: install demo test lint wheel reproduce bench gpu-check

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	@$(BIN)/n2i fit $(DEMO) --overwrite
	@$(BIN)/n2i test --config fbp --trainer.default_root_dir runs/demo/fbp --data.source phantoms
	@$(BIN)/n2i test $(DEMO)

test: install
	$(BIN)/pytest -q --numprocesses 2 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: install
	$(BIN)/python -m build --wheel --outdir dist . >/dev/null

reproduce: install
	@$(BIN)/n2i reproduce --budget "$$BUDGET" --runs "$$RUNS" $${WALNUTS:+--walnuts "$$WALNUTS"} $${SCAN:+--scan "$$SCAN"}

# The peers go beside the environment. The first two need only torch, so they come without their dependencies.
.venv-peers/installed: Makefile | install
	$(BIN)/pip install --quiet --no-deps --upgrade --target .venv-peers torchtomo==0.5.0 deepinv==0.5.0
	$(BIN)/pip install --quiet --upgrade --target .venv-peers itk-rtk==2.7.0.post1 svmbir==0.5.0
	touch $@

bench: .venv-peers/installed
	$(BIN)/python -m benchmarks $(SECTIONS)

gpu-check: install
	$(BIN)/python -m benchmarks.gpu_check
