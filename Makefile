PYTHON ?= python3
# Reference footage for the benchmarks: clips/NAME/{video.mp4,truth.mkv} and formats/.
DATA ?= ../shared
TABLES ?= clips hard field moving solver disturbances
BIN := .venv/bin

.PHONY: demo test test-quick lint bench bench-scaling bench-batch bench-streams bench-mattes \
	bench-plain bench-methods bench-events bench-objects bench-planted bench-subsampling \
	bench-tracks quality configs interrupts train lock

demo: .venv/.installed
	$(BIN)/rpca separate sample_videos/street/video.mp4 -o street_rpca --overwrite

test: .venv/.installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -q

test-quick: .venv/.installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -q -m "not slow"

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# ROWS picks rows, and ROUNDS sets the number of runs.
bench: .venv/.installed-dev .venv-peers/.installed
	$(BIN)/python -m benchmarks.speed $(DATA) .venv-peers/bin/python $(ROWS)

bench-plain: .venv/.installed-dev
	$(BIN)/python -m benchmarks.plain $(DATA)

bench-scaling: .venv/.installed-dev
	$(BIN)/python -m benchmarks.scaling $(DATA)/formats/traffic_720p.mp4 scaling.png

bench-batch: .venv/.installed-dev
	$(BIN)/python -m benchmarks.many_files

bench-streams: .venv/.installed-dev
	$(BIN)/python -m benchmarks.streams $(DATA) $(ROWS)

bench-mattes: .venv/.installed-dev .venv-peers/.installed
	$(BIN)/python -m benchmarks.mattes .venv-peers/bin/python

bench-events: .venv/.installed-dev .venv-peers/.installed
	$(BIN)/python -m benchmarks.nights .venv-peers/nights .venv-peers/bin/python

bench-objects: .venv/.installed-dev .venv-peers/.installed
	$(BIN)/python -m benchmarks.real_objects $(DATA) .venv-peers/bin/python events
	$(BIN)/python -m benchmarks.real_objects $(DATA) .venv-peers/bin/python tracks

bench-planted: .venv/.installed-dev
	$(BIN)/python -m benchmarks.planted $(DATA)

bench-subsampling: .venv/.installed-dev
	$(BIN)/python -m benchmarks.subsampling $(DATA)/clips/Bootstrap/video.mp4 $(ROWS)

bench-tracks: .venv/.installed-dev .venv-peers/.installed
	$(BIN)/python -m benchmarks.tanks .venv-peers/tanks .venv-peers/bin/python

# CLIPS picks clips by name. A run that is stopped goes on from build/methods.
bench-methods: .venv/.installed-dev
	$(BIN)/python -m benchmarks.methods $(DATA)/clips build/methods $(CLIPS)

quality: .venv/.installed-dev
	$(BIN)/python -m benchmarks.quality $(DATA) $(TABLES)

configs: .venv/.installed-dev
	$(BIN)/python -m benchmarks.configs $(DATA)

interrupts: .venv/.installed-dev
	$(BIN)/python -m benchmarks.interrupts 200

# Rebuilds the masks' network. A run that is stopped goes on from build/training.
train: .venv-training/.installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MALLOC_TOP_PAD_=268435456 \
		.venv-training/bin/python -m training.train build/training

lock: .venv/.installed-dev
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --quiet -o requirements.lock

.venv/.installed: pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c requirements.lock -e .
	touch $@

.venv/.installed-dev: .venv/.installed
	$(BIN)/pip install --quiet -c requirements.lock -e '.[dev]'
	touch $@

# The `rpca` package on PyPI is not this project, so the peers get an environment of their own.
.venv-peers/.installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet -r $<
	touch $@

.venv-training/.installed: training/requirements.txt requirements.lock
	$(PYTHON) -m venv .venv-training
	.venv-training/bin/pip install --quiet -c requirements.lock -e . -r $<
	touch $@
