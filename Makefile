# Every target sets up what it needs: system packages (Debian or Ubuntu), a virtual environment and the C extension.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
RUN := PYTHONPATH=tests $(BIN)/python -m
SEEDS ?= 10000

BUILD_PACKAGES := gcc libc6-dev python3-dev python3-venv
TEST_PACKAGES := btrfs-progs curl e2fsprogs etcd-server fdisk fio git iproute2 libnbd-bin nftables openssl postgresql \
	qemu-utils fish prometheus qemu-system-x86 sqlite3 systemd-container tmux util-linux xfsprogs zsh
BENCH_PACKAGES := libnbd-dev qemu-system-common restic rsync
SOAK_PACKAGES := clang libclang-rt-dev
GUEST_PACKAGES := debian-archive-keyring debootstrap e2fsprogs nbdkit qemu-system-x86 util-linux

.PHONY: demo test lint bench soak guest install compiled clean

demo: install
	$(BIN)/volrep demo

test: compiled
	.ci/install-packages $(TEST_PACKAGES)
	$(BIN)/pytest -n 3 --dist loadgroup $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/typing/volrep
	for part in agent cli kernel_shim; do ln -sfn ../../../$$part build/typing/volrep/$$part; done
	$(BIN)/mypy
	for file in kernel_shim/*.c; do $(CC) -std=gnu11 -O2 -Wall -Wextra -Werror -c -o /dev/null $$file || exit; done

bench: compiled
	.ci/install-packages $(TEST_PACKAGES) $(BENCH_PACKAGES)
	$(RUN) bench $(ARGS)

soak: compiled
	.ci/install-packages $(TEST_PACKAGES) $(SOAK_PACKAGES)
	$(RUN) simulation.replication --seeds $(SEEDS)
	$(RUN) simulation.replication --heads --seeds $$(($(SEEDS) / 10))
	$(RUN) simulation.replication --kept --seeds $$(($(SEEDS) / 10))
	$(RUN) simulation.quorum --seeds $(SEEDS)
	$(RUN) archive.crashes --seeds $$(($(SEEDS) / 10))
	$(RUN) store.page_damage
	$(RUN) fuzz.sanitizers
	$(RUN) fuzz
	$(RUN) system.crashes --rounds 200
	$(RUN) chaos --seeds 12 --mode auto
	$(RUN) chaos --seeds 12 --mode async
	$(RUN) chaos --seeds 12 --mode heads
	$(RUN) chaos --mode heads --planted --seconds 180
	$(RUN) system.test_packaging
	$(RUN) system.test_minimums

guest: compiled
	.ci/install-packages $(GUEST_PACKAGES)
	$(BIN)/pytest tests/guest -n auto --maxprocesses 4 $(ARGS)

install: $(VENV)/.installed

# pip compiles what it installs, but not an editable checkout, and Python may have been told not to.
compiled: $(VENV)/.dev
	$(BIN)/python -m compileall -q agent cli kernel_shim

clean:
	rm -rf $(VENV) build dist *.egg-info kernel_shim/*.so

$(BIN)/pip:
	.ci/install-packages --unless-python-builds $(PYTHON) $(BUILD_PACKAGES)
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml $(wildcard kernel_shim/*.[ch]) kernel_shim/build.py | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml $(wildcard kernel_shim/*.[ch]) kernel_shim/build.py | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed
