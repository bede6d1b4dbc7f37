"""The README and the docs: their examples run, and their tables agree with the code."""

import inspect
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import built_in, examples
from support import timepix_files as tpx

from rsciio_detectors.cli import flags, main
from rsciio_detectors.core.signal.metadata import table

pytestmark = pytest.mark.filterwarnings("ignore:.*beyond navigation_shape")

ROOT = Path(__file__).parent.parent
PAGES = {path.stem: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
PAGE_OF = {"Ripple": "ripple", "DEN": "den", "EER": "eer", "DEEP": "deep"}
PAGE_OF |= {"TPX3": "tpx3"}
PAGE_OF |= dict.fromkeys(("TimepixEvents", "TimepixClusters"), "timepix-events")
PAGE_OF |= dict.fromkeys(("TimepixFrames", "TimepixHDF5", "AdvaPIX", "TimepixConfig"), "timepix")


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(page), re.MULTILINE | re.DOTALL)


def run_examples(page):
    names = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        exec(compile(code, page, "exec"), names)
    return names


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    return folder, examples.build(folder)


@pytest.fixture
def scan_hits(originals, tmp_path, monkeypatch):
    """Work in a folder of the examples' files."""
    monkeypatch.chdir(shutil.copytree(originals[0], tmp_path / "work"))
    return originals[1]


@pytest.mark.usefixtures("scan_hits")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_examples_run(page):
    assert run_examples(page).keys() > {"__name__", "__builtins__"}


@pytest.mark.usefixtures("scan_hits")
def test_commands_run():
    lines = "".join(blocks("gui-and-command-line", "sh") + blocks("4d-stem", "sh")).splitlines()
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("rsciio-detectors")]
    assert commands
    assert [main(command) for command in commands] == [0] * len(commands)


def test_the_recipes_give_the_right_numbers(scan_hits):
    made = run_examples("timepix-events")
    assert made["image"].data.sum() == made["series"].data.sum() == 3000
    assert made["rate"].data.mean() == pytest.approx(3000)
    assert made["spectrum"].axes_manager[0].units == "keV"


def test_the_guide_to_scans_gives_the_right_numbers(scan_hits):
    made = run_examples("4d-stem")
    line, within = np.divmod(tpx.times(scan_hits), 840_000)
    seen = (np.hypot(*(np.indices((256, 256)) - 128)) < 40).ravel()[scan_hits["index"]]
    edges = np.arange(49), np.arange(65) * 10_000 - 0.1
    expected = np.histogram2d(line[seen], within[seen], edges)[0]
    np.testing.assert_array_equal(made["bright"].data, expected)
    every = np.histogram2d(line, within, edges)[0]
    np.testing.assert_array_equal(made["several"].data.sum(0), every)
    np.testing.assert_array_equal(made["matrix"].sum(1), every.ravel())
    assert made["region"].data.sum() == every[10:20, 30:50].sum()


@pytest.mark.usefixtures("scan_hits")
def test_the_guide_to_particles_sorts_them():
    made = run_examples("particles")
    assert [made[name].sum() for name in ("is_dot", "is_blob", "is_track")] == [3, 1, 2]


def test_the_guide_to_plugins_quotes_the_example():
    example = ROOT / "examples" / "xyt-plugin"
    assert blocks("writing-a-plugin", "yaml") == [
        (example / "rsciio_xyt/specifications.yaml").read_text()
    ]
    assert blocks("writing-a-plugin", "toml")[0] in (example / "pyproject.toml").read_text()


@pytest.mark.parametrize("plugin", [name for name in built_in() if table(name)])
def test_metadata_tables(plugin):
    if isinstance(shared := built_in()[plugin].specification["metadata"], str):
        plugin = shared
    rows = re.findall(r"^\| `(.+)` \| `(\w+\.[\w.]+)` \|(.*)\|$", text_of(PAGE_OF[plugin]), re.M)
    documented = [(key, path, unit.strip()) for key, path, unit in rows]
    assert documented == [(row["key"], row["path"], row.get("unit", "")) for row in table(plugin)]


@pytest.mark.parametrize("plugin", built_in())
def test_every_option_is_documented_and_has_a_flag(plugin):
    module = built_in()[plugin].module
    names = set()
    for function in filter(None, (module.file_reader, getattr(module, "file_writer", None))):
        names |= set(inspect.signature(function).parameters) - {"filename", "signal", "options"}
    shared = ["options", "events", "export", "4d-stem", "triggers"]
    shared += ["timepix-events"] if plugin == "TPX3" else []
    text = "".join(map(text_of, (PAGE_OF[plugin], *shared)))
    assert [name for name in names if not re.search(rf"`{name}[`=]", text)] == []

    flagged = {*flags.reader_flags(), *flags.writer_flags()}
    assert names - flagged <= {"lazy", "rpl_info", "mmap_mode", "distributed"}


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text_of(page)):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.is_file(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], anchor
    assert page == "README" or f"(docs/{page}.md)" in text_of("README")
