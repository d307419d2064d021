# Every target first finds or makes an environment with DOLFINx: see .ci/with-env.
OUT ?= out
RANKS ?= 2

.PHONY: demo demos test lint docs figures paper benchmarks check-install check-floors

demo:
	@.ci/with-env "" python demos/example1.py "$(OUT)"
	@.ci/with-env "" python demos/heaters.py "$(OUT)"
	@.ci/with-env "" python demos/castle.py "$(OUT)"

demos:
	@.ci/with-env "" sh demos/run_all.sh "$(OUT)"

test:
	@.ci/with-env test python -m pytest -q -n 2 --dist worksteal

lint:
	@.ci/with-env lint sh -c 'python -m ruff check . && python -m ruff format --check . && python -m mypy && \
		python -c "from importlinter.cli import lint_imports_command as run; run()"'

docs:
	@.ci/with-env docs sh -c 'python docs/stage.py && python -m zensical build --clean --strict'

figures:
	@.ci/with-env "" python docs/figures.py

paper:
	@.ci/with-env "" mpiexec -n $(RANKS) python -m dolfinbv paper --out "$(OUT)/paper"

BENCHMARKS = interval general_solver sweeps plane box schedules records regions outlines finite refinement \
	loggers choosing_alpha estimates warnings intervals profiles coverage robustness wide random_kinds \
	random_outlines resources

benchmarks:
	@.ci/with-env test sh -c 'for name in $(BENCHMARKS); \
		do echo "== $$name"; python -m benchmarks.$$name || exit 1; done'

check-install:
	@.ci/with-env "" sh .ci/check-install

check-floors:
	@.ci/with-env "" sh .ci/check-floors
