PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
AGENTS := .agents-under-test
# The versions that the adapters were written against.
AGENT_PACKAGES := @anthropic-ai/claude-code@2.1.353 @openai/codex@0.177.3 @google/gemini-cli@0.72.0 opencode-ai@1.19.5 \
	@github/copilot@1.0.102

# Without cached bytecode, every `conductor` call would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint test-agents bench

demo: $(VENV)/.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 4 -m 'not slow and not real_agents'

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 4 -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-agents: $(VENV)/.installed-dev $(AGENTS)/.installed
	AGENTS_UNDER_TEST=$(abspath $(AGENTS)) $(BIN)/pytest -q -n 2 -m real_agents

bench: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/run.py $(ONLY)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Conductor needs Python 3.11 or later: set PYTHON=")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e '.[dev]'
	touch $@ $(VENV)/.installed

$(AGENTS)/.installed: Makefile
	npm install --no-audit --no-fund --prefix $(AGENTS) $(AGENT_PACKAGES)
	touch $@
