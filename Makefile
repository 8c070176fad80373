export PYTHON OUTSIDE ROBOTS
BIN := .venv/bin
READY := .venv/.ready
NEEDS_time_to_500 := .venv-imitation/.ready
NEEDS_model_parity := .venv-parity/.ready
NEEDS_ray_submit := .venv-wheels/.ready
NEEDS_outside := .venv-outside/.ready
NEEDS_robots := .venv-robots/.ready
NEEDS_envpool_tasks := .venv-robots/.ready

.PHONY: setup run test test-quick lint bench gpu-check system-libraries browser

setup: $(READY) system-libraries

run: setup
	$(BIN)/adapmen train metadrive $(ARGS)

# Three processes keep two cores busy, since tests on Ray wait a good deal. Hundreds of actors import the package, so
# it is compiled once, even where Python is told to write no bytecode.
test: setup browser
	$(BIN)/python -m compileall -q adapmen_ray
	scripts/offline $(BIN)/pytest --numprocesses 3 --dist loadfile $(ARGS)

test-quick: setup
	scripts/offline $(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow" $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: setup browser $(if $(ARGS),$(foreach name,$(ARGS),$(NEEDS_$(name))),$(NEEDS_time_to_500))
	scripts/offline $(BIN)/python -m benchmarks $(ARGS)

gpu-check:
	@nvidia-smi --list-gpus 2>/dev/null || { echo "This machine has no NVIDIA GPU, or no driver for one." >&2; exit 1; }
	@$(MAKE) --no-print-directory .venv-gpu/.ready
	.venv-gpu/bin/python -m benchmarks.gpu_check

# It needs no Ray, and takes the machine's own torch if there is one, since that fits the driver.
.venv-gpu/.ready: benchmarks/gpu-check-requirements.txt
	$(or $(PYTHON),python3) -m venv --system-site-packages .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet --requirement $<
	touch $@

# The peer pins an older Gymnasium. It gets the same torch as we have.
.venv-imitation/.ready: benchmarks/peers/imitation-requirements.txt | $(READY)
	$(BIN)/python -m venv .venv-imitation
	.venv-imitation/bin/pip install --quiet $$(grep '^torch==' constraints.txt) --requirement $<
	touch $@

# Older versions of the libraries whose models we read. They run on our torch.
.venv-parity/.ready: benchmarks/peers/parity-versions.txt | $(READY)
	rm -rf .venv-parity
	for each in $$(cat $<); do $(BIN)/pip install --quiet --no-deps --target .venv-parity/$$each $$each || exit; done
	touch $@

# Meta-World pins an older MuJoCo. This environment has that, and takes every other package from ours.
.venv-outside/.ready: benchmarks/outside/requirements.txt | $(READY)
	$(BESIDE_OURS)

# EnvPool, JAX and the other simulators take over a gigabyte, so they are installed only where they are used.
.venv-robots/.ready: benchmarks/robots/requirements.txt | $(READY)
	$(BESIDE_OURS)

define BESIDE_OURS
	$(BIN)/python -m venv --clear $(@D)
	$(BIN)/python -c "import site; print(f'import site; site.addsitedir({site.getsitepackages()[0]!r})')" \
		> "$$(echo $(@D)/lib/python*/site-packages)/ours.pth"
	$(@D)/bin/python -m pip install --quiet --constraint constraints.txt --requirement $<
	touch $@
endef

# What a node installs, apart from this package.
.venv-wheels/.ready: $(READY)
	$(BIN)/pip wheel --quiet --constraint constraints.txt --wheel-dir .venv-wheels '.[cluster]' setuptools
	rm -rf build .venv-wheels/adapmen_ray-*
	touch $@

# The tests use openpi's own client and MiniGrid, both without their dependencies. The first asks for NumPy 1 but runs
# on 2, and the second asks for a fork of pygame that would overwrite MetaDrive's.
$(READY): setup.cfg constraints.txt
	@test -x $(BIN)/pip || { python=$$(scripts/find-python) && "$$python" -m venv .venv; }
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	$(BIN)/pip install --quiet --constraint constraints.txt --no-deps openpi-client minigrid
	touch $@

system-libraries: $(READY)
	@scripts/system-libraries $(BIN)/python

browser:
	@scripts/browser
