"""Earlier releases, built from the repository's history and run on the dependencies that are installed here."""

import importlib
import sys
import sysconfig
import venv
from pathlib import Path

from support.machine import run

_REPOSITORY = Path(__file__).resolve().parents[2]
_PACKAGES = ("agent", "cli", "kernel_shim")
_COMPILE = "import runpy; runpy.run_path('kernel_shim/build.py')['builder'].compile()"


def is_in_history(commit):
    return run("git", "-C", _REPOSITORY, "cat-file", "-e", f"{commit}^{{commit}}", check=False).returncode == 0


def build(commit, folder):
    """Returns a folder that can be imported as `volrep`. pip would want the network for the build."""
    run("git", "-C", _REPOSITORY, "archive", "--output", folder / "source.tar", commit, *_PACKAGES)
    run("tar", "-xf", "source.tar", cwd=folder)
    run(sys.executable, "-c", _COMPILE, cwd=folder, seconds=240)
    (extension,) = folder.glob("volrep/kernel_shim/*.so")
    extension.rename(folder / "kernel_shim" / extension.name)
    run(sys.executable, "-m", "compileall", "-q", *_PACKAGES, cwd=folder)
    return folder


class Installation:
    """A virtual environment with a build in it. `program` is its `volrep`."""

    def __init__(self, folder, built):
        venv.create(folder, symlinks=True)
        site = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
        dependencies = [path for path in sys.path if Path(path).name in ("site-packages", "dist-packages")]
        (site / "dependencies.pth").write_text("\n".join(dependencies) + "\n")
        self._package, self.program = site / "volrep", folder / "bin/volrep"
        self._package.mkdir()
        for name in _PACKAGES:
            (self._package / name).symlink_to(built / name)
        self.program.write_text(f"#!{folder}/bin/python\nfrom volrep.cli.main import main\nraise SystemExit(main())\n")
        self.program.chmod(0o700)

    def upgrade(self):
        """Puts the code under test in place of the build, as pip would under a running node."""
        for name in _PACKAGES:
            (self._package / name).unlink()
            (self._package / name).symlink_to(Path(importlib.import_module(f"volrep.{name}").__file__).parent)
