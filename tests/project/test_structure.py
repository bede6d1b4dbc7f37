"""Imports point down only, and compiled code cannot be stale."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

PACKAGE = ROOT / "rsciio_detectors"
FORMATS = {"ripple", "den", "eer", "deep", "timepix"}
LAYERS = [
    {"core.types", "core.registry", "core.imports"},
    {"core.io"},
    {"core.jit"},
    {"core.text"},
    {"core.signal"},
    {"core.options"},
    {"core.frames"},
    {"core.events"},
    {"core.maps"},
    {"core.views"},
    {"core.plan"},
    {"core.execute"},
    {"core.describe", "core.planner"},
    {"core.routes"},
    FORMATS,
    {"events", "sparse", "plugin", "hyperspy_extension"},
    {"demo", "exports", "tpx4"},
    {"tilt_series", "nexus"},
    {"conversion"},
    {"gui"},
    {"cli", "testing", "__init__"},
]
MODULES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "core/__init__.py"]


def imported_by(path):
    """Return what a module imports from the package, as dotted names within it."""
    folder, names = path.relative_to(ROOT).parts[:-1], set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = folder[: len(folder) - node.level + 1] if node.level else ()
            names |= {".".join(filter(None, (*base, node.module, a.name))) for a in node.names}
    return {name.partition(".")[2] for name in names if name.startswith("rsciio_detectors.")}


def part_of(name):
    words = name.split(".")
    if words[:2] == ["timepix", "tpx4"]:
        return "tpx4"
    return ".".join(words[:2]) if words[0] == "core" else words[0]


def layer_of(part):
    (number,) = (number for number, layer in enumerate(LAYERS) if part in layer)
    return number


def test_imports_point_down():
    wrong = []
    for path in MODULES:
        own = part_of(".".join(path.relative_to(PACKAGE).with_suffix("").parts))
        for name in imported_by(path):
            other = part_of(name)
            if other != own and (layer_of(other) >= layer_of(own) or other in {*FORMATS, "tpx4"}):
                wrong.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert wrong == []


def test_the_timepix_formats_share_only_pixet():
    for path in PACKAGE.glob("timepix/**/*.py"):
        own = path.relative_to(PACKAGE).with_suffix("").parts[1]
        others = {name.split(".")[1] for name in imported_by(path) if name.startswith("timepix.")}
        assert others <= {own, "pixet"}, path


def test_tpx4_needs_only_the_interface_for_plugins():
    paths = list(PACKAGE.glob("timepix/tpx4/*.py"))
    assert paths
    for path in paths:
        allowed = ("plugin.", "timepix.tpx4.")
        if path.name == "kernels.py":
            allowed = ("core.jit.",)
        assert [name for name in imported_by(path) if not name.startswith(allowed)] == [], path


def test_kernels_import_only_what_their_digest_covers():
    names = {name for path in PACKAGE.rglob("*kernels.py") for name in imported_by(path)}
    modules = {name.rpartition(".")[0] for name in names}
    assert {name for name in modules if not name.endswith("kernels")} == {"core.jit", "core.types"}


@pytest.mark.parametrize("folder", [PACKAGE, *filter(Path.is_dir, sorted(PACKAGE.rglob("[a-z]*")))])
def test_a_folder_can_be_taken_in_at_a_glance(folder):
    assert len(list(folder.glob("*.py"))) <= 15


@pytest.mark.thorough
def test_a_kernel_follows_a_change_to_what_it_imports(tmp_path):
    package = tmp_path / "rsciio_detectors"
    shutil.copytree(PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "specifications", package / "specifications")
    (tmp_path / "a.t3pa").write_text("0\t5\t7\t3\t0\t0\n")
    code = "from rsciio_detectors.timepix.events import file_reader as read\n"
    code += "print(read('a.t3pa')[0]['data'].argmax())"

    def pixel():
        environment = os.environ | {"NUMBA_CACHE_DIR": "", "PYTHONDONTWRITEBYTECODE": "1"}
        return int(
            subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
        )

    assert pixel() == 5
    helper = package / "core" / "text" / "table_kernels.py"
    ending = "U(42949672960001) >> U(32)"
    helper.write_text(helper.read_text().replace(ending, f"{ending} | U(2)"))
    assert pixel() == 7


def test_the_folders_of_the_tests_mirror_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    assert [folder for folder in folders if not (PACKAGE / folder).is_dir()] == [Path("project")]
