"""volrep as it is installed. Run as a program, this tries every kind of package on every Python that it finds:

PYTHONPATH=tests python -m system.test_packaging [PYTHON...]
"""

import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import tomllib
from pathlib import Path

from support.machine import run

REPOSITORY = Path(__file__).resolve().parents[2]
VERSIONS = ("3.11", "3.12", "3.13")
PACKAGED = ("agent", "cli", "kernel_shim", "systemd")
BUILD_SECONDS = 900


def copy_sources(folder):
    """A build writes beside its sources, and must find nothing there from an earlier one."""
    for name in PACKAGED:
        shutil.copytree(REPOSITORY / name, folder / name, ignore=shutil.ignore_patterns("__pycache__", "*.so", "*.o"))
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md"):
        shutil.copy(REPOSITORY / name, folder)
    return folder


def build_sdist(python, source, folder):
    run(python, "-c", "import sys, setuptools.build_meta as b; b.build_sdist(sys.argv[1])", folder, cwd=source)
    return next(folder.glob("volrep-*.tar.gz"))


def test_the_sdist_holds_every_source_and_every_package_is_listed(tmp_path):
    source = copy_sources(tmp_path / "source")
    wanted = {path.relative_to(source) for name in PACKAGED for path in (source / name).rglob("*") if path.is_file()}
    with tarfile.open(build_sdist(sys.executable, source, tmp_path)) as archive:
        assert wanted <= {Path(*Path(name).parts[1:]) for name in archive.getnames()}
    listed = tomllib.loads((source / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {".".join(["volrep", *path.parent.parts]) for path in wanted}


def find_python(version):
    root = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    candidates = [*sorted(root.glob(f"versions/{version}.*/bin/python")), shutil.which(f"python{version}")]
    return next(
        (path for path in candidates if path and not run(path, "-c", "import venv", check=False).returncode), None
    )


def each_python(named):
    """Those that are named, or else every supported version that is installed, each with its program."""
    for wanted in named or VERSIONS:
        if python := wanted if named else find_python(wanted):
            yield wanted, python
        else:
            print(f"Python {wanted}: skipped, as it is not installed")


def try_package(python, kind, folder):
    """Each kind is made from a copy of the sources, and installed into an empty environment whose path has a space."""
    source, environment = copy_sources(folder / "source"), folder / "an environment"
    outside = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    options = {"cwd": folder, "env": outside, "seconds": BUILD_SECONDS}
    pip, volrep = [environment / "bin/python", "-m", "pip"], environment / "bin/volrep"
    run(python, "-m", "venv", environment, **options)
    if kind == "git":
        git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.com"]
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message=Package"]):
            run(*git, *step)
        package = f"git+{source.as_uri()}"
    else:
        package = build_sdist(sys.executable, source, folder)
        shutil.rmtree(source)
    if kind == "wheel":
        run(*pip, "wheel", "--no-deps", "--no-cache-dir", package, **options)
        package = next(folder.glob("volrep-*.whl"))
    run(*pip, "install", package, **options)
    run(volrep, "demo", **options)
    run(volrep, "service", "install", "--root", folder / "root", **options)
    assert f'ExecStart="{volrep}" start' in (folder / "root/etc/systemd/system/volrep.service").read_text()


def main(pythons):
    failures = 0
    for wanted, python in each_python(pythons):
        for kind in ("wheel", "sdist", "git"):
            began, outcome = time.monotonic(), "passed"
            with tempfile.TemporaryDirectory(prefix="volrep-package-") as folder:
                try:
                    try_package(python, kind, Path(folder).resolve())
                except (AssertionError, subprocess.TimeoutExpired) as error:
                    failures, outcome = failures + 1, f"FAILED\n{error}\n"
            print(f"Python {wanted}, {kind}: {outcome} in {time.monotonic() - began:.0f} s", flush=True)
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
