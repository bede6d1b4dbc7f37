"""The README and the docs: their examples run, and their tables agree with the code."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import ROOT, built_in, examples

from rsciio_detectors.cli import main
from rsciio_detectors.core.signal.metadata import table

pytestmark = pytest.mark.filterwarnings("ignore:.*beyond navigation_shape")

PAGES = {
    path.relative_to(ROOT).as_posix().removeprefix("docs/").removesuffix(".md"): path
    for path in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md")))
}
PAGE_OF = {"Ripple": "ripple", "DEN": "den", "EER": "eer", "DEEP": "deep", "TPX3": "tpx3"}
PAGE_OF |= {"TimepixEvents": "timepix-hits", "TimepixFrames": "timepix-frames"}
PAGE_OF |= {"TiltSeries": "tilt-series", "TPX4": "tpx4", "NeXusEvents": "nexus"}


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def prose_of(page):
    """Return the text of a page without its line breaks."""
    return " ".join(text_of(page).split())


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(page), re.MULTILINE | re.DOTALL)


def steps_of(page):
    """Return the code and the commands of a page, in their order."""
    steps = []
    for language, code in blocks(page, "(python|sh)"):
        lines = [line for line in code.splitlines() if line.startswith("rsciio-detectors")]
        steps += [code] if language == "python" else [shlex.split(line)[1:] for line in lines]
    return steps


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    demo, own = map(tmp_path_factory.mktemp, ("demo", "examples"))
    assert main(["demo", str(demo)]) == 0
    examples.build(own)
    return demo, own


@pytest.fixture
def follow(originals, tmp_path, monkeypatch):
    """Return a function that follows a page, and gives its variables."""
    monkeypatch.setattr(plt, "get_backend", lambda: "a screen")
    monkeypatch.setattr(plt, "show", lambda: None)

    def run(page):
        has_only_the_demo = page.startswith(("tutorial", "guides"))
        monkeypatch.chdir(shutil.copytree(originals[not has_only_the_demo], tmp_path / "work"))
        names = {"__name__": "__main__"}
        for step in steps_of(page):
            if isinstance(step, str):
                exec(compile(step, page, "exec"), names)
            else:
                assert main(step) == 0, step
        return names

    yield run
    plt.close("all")


@pytest.mark.filterwarnings("ignore:short.eer.*salvaged")
@pytest.mark.filterwarnings("ignore:simulated_lines.tpx3.*salvaged")
@pytest.mark.parametrize("page", [page for page in PAGES if steps_of(page)])
def test_examples_run(page, follow):
    assert len(follow(page)) > 2 or not blocks(page, "python")


def test_the_recipes_give_the_right_numbers(follow):
    made = follow("formats/timepix-hits")
    assert made["image"].data.sum() == made["series"].data.sum() == 3000
    assert made["rate"].data.mean() == pytest.approx(3000)


def test_the_tutorial_gives_the_right_numbers(follow):
    made = follow("tutorial")
    frames = made["movie"].data
    assert f"# {frames.shape}:" in text_of("tutorial")
    electrons = frames.sum() / len(frames)
    stated = f"holds {electrons:,.0f} electrons on average, or {frames.mean():.2f} per pixel"
    assert stated in prose_of("tutorial")
    dead_columns = np.flatnonzero(made["image"].data.sum(0) == 0)
    assert len(dead_columns) == 2
    assert Path("dark_field.den.hsmeta.json").is_file()


def test_the_tutorial_shows_each_plot():
    """Outside a notebook, nothing appears until ``plt.show()``."""
    plots = [code for code in blocks("tutorial", "python") if re.search(r"plots?\(", code)]
    assert len(plots) == 3
    assert all("plt.show()" in code.splitlines()[-1] for code in plots)


def test_the_guide_to_fractions_quotes_what_is_printed(follow, capsys):
    page = "guides/eer-fractions"
    made = follow(page)
    printed = capsys.readouterr()
    (summary,) = blocks(page, "text")
    assert summary in printed.err
    pixel_size = re.search(r"y: 256 x (\S+ \w+)", printed.out)[1]
    assert f"240 frames and a pixel size of {pixel_size}" in prose_of(page)
    assert made["exported"].data.shape == (30, 512, 512)


@pytest.mark.filterwarnings("ignore:short.eer.*salvaged")
def test_the_guide_to_damaged_files_counts_the_frames(follow):
    movie = follow("guides/damaged-file")["movie"]
    assert f"# {movie.data.shape}," in text_of("guides/damaged-file")


def test_the_guide_to_eels_gives_the_right_numbers(follow):
    made = follow("guides/eels")
    assert made["total"].data.argmax() == 100
    total = made["spectra"].sum()
    for low, high, peak in ((-5.0, 5.0, 0), (10.0, 19.0, 15), (19.0, 28.0, 23)):
        part = total.isig[low:high]
        assert part.axes_manager[0].axis[part.data.argmax()] == pytest.approx(peak, abs=0.7)
    assert made["thickness"].data[14:19, 14:19].mean() == pytest.approx(1, abs=0.15)


@pytest.mark.filterwarnings("ignore:simulated_lines.tpx3.*salvaged")
def test_the_guide_to_triggered_scans_shows_the_specimen(follow):
    made = follow("guides/triggered-scan")
    dark = made["dark"].data
    assert dark.shape == (32, 48)
    assert dark[10:20, 10:18].mean() == pytest.approx(40 * 0.65, rel=0.1)
    assert dark[6:26, 33:38].mean() == pytest.approx(40 * 0.35, rel=0.1)
    assert list(made["unfinished"]) == list(range(32 * 48, 48 * 48))
    microseconds = made["triggers"]["time"] / 1000
    assert microseconds[:5] == pytest.approx([600, 600.1, 600.2, 1096.8, 1200])
    assert np.mean(microseconds[3::4] - microseconds[::4]) == pytest.approx(480, abs=5)


def test_the_guide_to_scans_gives_the_right_numbers(follow):
    made = follow("guides/4d-stem")
    hits = np.fromfile("simulated_scan.t3p", "<u4, <u8, u1, u1, <u2")
    y, x = np.divmod(hits["f0"].astype(int), 256)
    position = hits["f1"].astype(int) // 400
    within = np.hypot(x - x.mean(), y - y.mean()) < 40
    np.testing.assert_array_equal(made["bright"].data.ravel(), np.bincount(position, within))
    every = np.bincount(position).reshape(64, 64)
    np.testing.assert_array_equal(made["several"].data.sum(0), every)
    np.testing.assert_array_equal(made["matrix"].sum(1), every.ravel())
    assert made["region"].data.sum() == every[2:7, 2:7].sum()


def test_the_guide_to_particles_finds_the_alphas(follow):
    made = follow("guides/particles")
    is_alpha = (made["particles"]["peak"] > 300) & (made["particles"]["size"] > 35)
    assert is_alpha.sum() > 20
    assert made["is_blob"][is_alpha].all()
    assert min(made["is_track"].sum(), made["is_dot"].sum()) > 20
    assert made["peak"].data.sum() >= is_alpha.sum()


def test_the_guide_to_particles_gives_two_spectra_the_same_bins(follow):
    made = follow("guides/particles")
    particles = made["particles"]
    edges = np.arange(0, 8001, 100)
    is_early = particles["time"] < 0.8e9
    for name, chosen in {"early": is_early, "late": ~is_early}.items():
        counts, _ = np.histogram(particles["energy"][chosen], edges)
        assert counts.sum() > 50
        np.testing.assert_array_equal(made[name].data, counts)
        np.testing.assert_allclose(made[name].axes_manager[0].axis, edges[:-1] + 50)
    assert made["difference"].data.min() < 0 < made["difference"].data.max()

    bins = {"view": "spectrum", "bin_width": 100, "tot_window": (0, 13000)}
    uncalibrated = made["hs"].load(made["path"], counting=True, **bins)
    counts, _ = np.histogram(particles["tot"], np.arange(0, 13001, 100))
    np.testing.assert_array_equal(uncalibrated.data, counts)


def test_the_guide_to_maps_calibrates_the_export(follow):
    made = follow("guides/eds-map")
    simulated = made["hs"].load("simulated_elements.rpl")
    np.testing.assert_array_equal(made["cube"].data, simulated.data)
    energy = made["cube"].axes_manager[-1].axis
    np.testing.assert_allclose(energy, simulated.axes_manager[-1].axis)
    assert energy[simulated.sum().data[:20].argmax()] == pytest.approx(0)
    assert made["cube"].metadata.get_item("energy_resolution_MnKa", full_path=False) == 130
    _, iron, _ = made["intensities"]
    assert np.corrcoef(iron.data.ravel(), made["maps"][1].data.ravel())[0, 1] > 0.99


def test_the_guide_to_triggers_finds_the_ions(follow):
    made = follow("guides/time-of-flight")
    assert len(made["triggers"]["time"]) == 200
    for peak in (3e-6, 6e-6, 10.5e-6):
        part = made["flight"].isig[peak - 1e-6 : peak + 4e-7]
        assert part.axes_manager[0].axis[part.data.argmax()] == pytest.approx(peak, abs=2e-7)
    delays = made["hits"]["delay"]
    assert made["second_ion"].data.sum() == ((delays >= 5000) & (delays < 7000)).sum()
    assert not made["columns"].any()


def test_the_guide_to_plugins_quotes_the_example():
    example, page = ROOT / "examples" / "xyt-plugin", "guides/writing-a-plugin"
    assert blocks(page, "yaml") == [(example / "rsciio_xyt/specifications.yaml").read_text()]
    assert blocks(page, "toml")[0] in (example / "pyproject.toml").read_text()
    files = "rsciio_xyt/__init__.py", "tests/test_xyt.py"
    for code, file in zip(blocks(page, "py"), files, strict=True):
        for part in re.split(r"(?m)^ *\.\.\.\n", code):
            assert part in (example / file).read_text()


@pytest.mark.parametrize("plugin", [name for name in built_in() if table(name)])
def test_metadata_tables(plugin):
    if isinstance(shared := built_in()[plugin].specification["metadata"], str):
        plugin = shared
    text = text_of(f"formats/{PAGE_OF[plugin]}")
    rows = re.findall(r"^\| `(.+)` \| `(\w+\.[\w.]+)` \|(.*)\|$", text, re.M)
    documented = [(key, path, unit.strip()) for key, path, unit in rows]
    assert documented == [(row["key"], row["path"], row.get("unit", "")) for row in table(plugin)]


def test_the_page_of_options_is_up_to_date():
    script = runpy.run_path(str(ROOT / "docs/make_options.py"))
    assert text_of("reference/options") == script["page"](), "run python docs/make_options.py"


def test_ci_installs_the_libraries_that_the_guide_names():
    names = [
        set(re.findall(r"\blib[\w.-]+", text))
        for text in (blocks("guides/gui", "sh")[1], (ROOT / ".ci/run").read_text())
    ]
    assert names[0] == names[1] - {"libertem.api"}


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text_of(page)):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.is_file(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], anchor
    is_in_readme = f"(docs/{page}.md)" in text_of("README")
    assert is_in_readme or page in ("README", "CONTRIBUTING") or page.endswith("index")
