"""The parts of the build that pyproject.toml cannot express. Both follow from ``analysis/`` lying beside ``ibm/``."""

import shutil
from pathlib import Path

from setuptools import find_namespace_packages, setup
from setuptools.command.build_py import build_py

ROOT = Path(__file__).resolve().parent
FOLDERS = {"ibm": "ibm", "ibm.analysis": "analysis", "ibm.scenarios": "scenarios"}


def packages() -> list[str]:
    return [
        *FOLDERS,
        *(f"{name}.{inner}" for name, folder in FOLDERS.items() for inner in find_namespace_packages(ROOT / folder)),
    ]


def link_as_installed(tree: Path) -> bool:
    """Lay out the package in `tree` as a plain install would, in links. False where the system allows none."""
    shutil.rmtree(tree, ignore_errors=True)
    sources = [path for path in (ROOT / "ibm").iterdir() if path.name != "__pycache__"]
    try:
        (tree / "ibm").mkdir(parents=True)
        for source in [*sources, ROOT / "analysis", ROOT / "scenarios"]:
            (tree / "ibm" / source.name).symlink_to(source, source.is_dir())
    except OSError:
        shutil.rmtree(tree, ignore_errors=True)
        return False
    return True


class BuildPy(build_py):
    """An editable install finds the package by an import hook, which type checkers do not run. Give them a path."""

    def run(self) -> None:
        super().run()
        tree = ROOT / "build" / "editable"
        if self.editable_mode and link_as_installed(tree):
            wheel = Path(self.get_finalized_command("install").install_lib)
            (wheel / "fish_ibm_links.pth").write_text(f"{tree}\n", encoding="locale")


if __name__ == "__main__":
    setup(packages=packages(), package_dir=FOLDERS, cmdclass={"build_py": BuildPy})
