"""The files that the examples in the README and the reference open."""

import shutil

import numpy as np

from . import catalogue, eer_files, tpx3_files
from . import timepix_files as tpx

_COPIES = {
    "rpl-spectra": "map",
    "gain": "ref",
    "deep": "frames",
    "bpc": "chip",
    "h5": "run",
    "tpx4": "run",
}


def build(folder):
    """Write the files."""
    random = np.random.default_rng(3)
    for name, stem in _COPIES.items():
        for path in catalogue.build(name, folder / name).path.parent.iterdir():
            shutil.move(path, folder / f"{stem}{path.name[1:]}")
    _movies(folder, random)

    frames = tpx.random_frames(random, (4, 256, 256), density=0.01)
    tpx.pmf(folder / "run.pmf", frames, "[X,C]", names=["ToT"])
    tpx.pmf(folder / "onefile.pmf", frames, "[X,C]", names=["ToA", "ToT"])
    for number, frame in enumerate(frames):
        tpx.pmf(folder / f"run_{number}_ToT.txt", [frame], "[X,C]")
    tpx.clog(folder / "run.clog", [[[(3, 4, 50), (4, 4, 20)], [(90, 7, 31)]], [], [[(1, 1, 9)]]])
    tpx.device_xml(folder / "chip.xml", tpx.random_calibration(random))
    np.savetxt(folder / "mask.txt", random.random((256, 256)) > 0.01, "%d")
    tpx.hit_file(folder / "am241.t3pa", tpx.random_hits(random, 3000, 40_000_000))
    _tpx3(folder, random)
    hits = tpx.random_hits(random, 40_000, 48 * 840 * 40)
    # One more hit ends the README's scan.
    last = hits[:1].copy()
    last["toa"] = 512 * 512 * 400 - 5
    tpx.hit_file(folder / "scan.t3p", np.concatenate([hits, last]))


def _tpx3(folder, random):
    words = [tpx3_files.trigger(96 * 40_000 * line, line) for line in range(48)]
    hits = tpx.random_hits(random, 2000, 47 * 40_000)
    hits["ftoa"] %= 16
    tpx3_files.write(folder / "run.tpx3", words + tpx3_files.words_of(hits))


def _movies(folder, random):
    shape = (48, 64)
    acquisition = eer_files.ACQUISITION.format(frames=128, exposure=0.512, more="")
    final = (
        '<metadata><item name="pixelValueToCameraCounts">1</item>'
        '<item name="countsToElectrons">0.25</item></metadata>'
    )
    tags = {258: 16, 262: 1, 65001: acquisition.encode(), 65006: final.encode()}
    pages = [eer_files.page([np.ones(shape, "<u2").tobytes()], shape, 1, tags=tags)]
    for _ in range(128):
        events = eer_files.random_events(random, 48 * 64, 0.02)
        pages.append(eer_files.page([eer_files.encode(events, 48 * 64)], shape))
    eer_files.tiff(folder / "movie.eer", pages)
