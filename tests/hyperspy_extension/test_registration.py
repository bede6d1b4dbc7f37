import json
import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import hyperspy.api as hs
import numpy as np
import pytest
import rsciio
from support import ROOT, catalogue

import rsciio_detectors
from rsciio_detectors.core import registry

HEAVY = "{'numpy', 'numba', 'pint', 'dask', 'h5py', 'hyperspy'}"


def fresh(code, **environment):
    command = [sys.executable, "-c", f"import json, sys\n{code}"]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout.splitlines()[-1])


def test_importing_hyperspy_is_enough(tmp_path):
    paths = [str(catalogue.build(name, tmp_path / name).path) for name in ("rpl", "den")]
    code = f"import hyperspy.api as hs\nfor path in {paths}:\n"
    code += "    hs.load(path).save(path, overwrite=True)\n"
    code += "print(json.dumps([m for m in sys.modules if m.startswith('rsciio_detectors')]))"
    modules = fresh(code)
    assert {"rsciio_detectors.ripple", "rsciio_detectors.den"} <= set(modules)
    assert "rsciio_detectors.core.jit" not in modules


def test_registering_imports_nothing_heavy():
    assert (
        fresh(f"import rsciio_detectors\nprint(json.dumps(sorted({HEAVY} & set(sys.modules))))")
        == []
    )


def test_readers_need_no_hyperspy_and_raw_formats_no_numba(tmp_path):
    rpl, den = (str(catalogue.build(name, tmp_path / name).path) for name in ("rpl", "den"))
    code = "from rsciio_detectors import den, ripple\n"
    code += f"ripple.file_reader({rpl!r}); den.file_reader({den!r})\n"
    assert fresh(code + f"print(json.dumps(sorted({HEAVY} & set(sys.modules))))") == ["numpy"]


@pytest.mark.parametrize(
    ("setting", "api"), [("0", "rsciio.ripple"), ("1", "rsciio_detectors.ripple")]
)
def test_only_the_ripple_entry_is_replaced(setting, api):
    code = "import rsciio; before = list(rsciio.IO_PLUGINS); import rsciio_detectors\n"
    code += "print(json.dumps([before, rsciio.IO_PLUGINS]))"
    before, after = fresh(code, RSCIIO_DETECTORS_RIPPLE=setting)
    assert [plugin["api"] for plugin in after if "rpl" in plugin["file_extensions"]] == [api]
    assert all(plugin in after for plugin in before if plugin["name"] != "Ripple")


def test_registering_twice_changes_nothing():
    before = list(rsciio.IO_PLUGINS)
    rsciio_detectors.register()
    assert before == rsciio.IO_PLUGINS
    assert len(logging.getLogger("hyperspy.io").filters) == 1


@pytest.mark.parametrize("fault", ["option", "file"])
def test_hyperspy_asks_for_no_report_of_our_errors(fault, tmp_path, caplog):
    path = catalogue.build("den", tmp_path).path
    options = {}
    if fault == "option":
        options["sum_frame"] = True
    else:
        path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(rsciio_detectors.FormatError):
        hs.load(path, **options)
    assert caplog.text == ""


def test_hyperspy_still_asks_for_a_report_of_a_bug(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("rsciio_detectors.den.file_reader", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        hs.load(catalogue.build("den", tmp_path).path)
    assert "report this error" in caplog.text


def test_the_log_of_other_plugins_is_unchanged_while_our_error_is_handled(tmp_path, caplog):
    (tmp_path / "a.hspy").write_text("not HDF5")
    try:
        raise rsciio_detectors.FormatError("a.den", "the file is truncated")
    except rsciio_detectors.FormatError:
        logging.getLogger("hyperspy.io").error("another message")
        with pytest.raises(OSError, match="signature"):
            hs.load(tmp_path / "a.hspy")
    assert "another message" in caplog.text
    assert "report this error" in caplog.text


def test_h5_keeps_its_one_writer():
    assert len([p for p in rsciio.IO_PLUGINS if "h5" in p["file_extensions"] and p["writes"]]) == 1


def test_other_formats_load_and_save_as_before(tmp_path):
    for extension in ("hspy", "msa", "tif"):
        signal = (
            hs.signals.Signal2D(np.ones((3, 4)))
            if extension == "tif"
            else hs.signals.Signal1D([1.0, 2.0])
        )
        signal.save(tmp_path / f"a.{extension}")
        np.testing.assert_array_equal(hs.load(tmp_path / f"a.{extension}").data, signal.data)


def test_a_later_claim_on_an_extension_wins(tmp_path):
    path = str(catalogue.build("eer", tmp_path).path)
    code = f"""
import numpy, rsciio, types
reader = lambda *args, **kwargs: [dict(data=numpy.ones(1), metadata={{}})]
sys.modules["later"] = types.SimpleNamespace(file_reader=reader)
entry = dict(name="EER", file_extensions=["eer"], api="later")
rsciio.IO_PLUGINS.append(rsciio.IO_PLUGINS[0] | entry)
import hyperspy.api as hs
loaded = [hs.load({path!r}), hs.load({path!r}, file_format="EER-detectors")]
print(json.dumps(["EER" in signal.original_metadata for signal in loaded]))"""
    assert fresh(code) == [False, True]


def test_a_failure_is_only_logged(monkeypatch, caplog):
    monkeypatch.setattr(registry, "plugins", lambda: 1 / 0)
    with caplog.at_level(logging.WARNING):
        rsciio_detectors.register()
    assert "could not register" in caplog.text


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is read on Linux only")
@pytest.mark.parametrize("has_home", [True, False])
def test_an_install_that_cannot_be_written_to(has_home, tmp_path):
    package = tmp_path / "site" / "rsciio_detectors"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(rsciio_detectors.__file__).parent, package, ignore=ignored)
    shutil.copytree(ROOT / "specifications", package / "specifications", dirs_exist_ok=True)
    # A file in a folder's place stops root too, which permissions would not.
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    cache = tmp_path / "cache"
    cache.mkdir() if has_home else cache.touch()

    case = catalogue.build("t3p", tmp_path)
    code = f"""
sys.path.insert(0, {str(package.parent)!r})
from rsciio_detectors.timepix.events import file_reader, kernels
hits = int(file_reader({str(case.path)!r})[0]["data"].sum())
cached = len(kernels.inspect.stats.cache_hits)
print(json.dumps([hits, cached, len(kernels.spread.signatures)]))"""
    results = [fresh(code, XDG_CACHE_HOME=str(cache), NUMBA_CACHE_DIR="") for _ in range(2)]
    assert results == [[300, 0, 0], [300, has_home, 0]]


def test_a_bare_h5_opens_if_it_is_pixets(tmp_path):
    case = catalogue.build("h5", tmp_path)
    np.testing.assert_array_equal(hs.load(case.path).data, case.data)


@pytest.mark.parametrize("options", [{}, {"dataset_path": "a"}])
def test_any_other_h5_lists_the_readers(tmp_path, options):
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root["a"] = [1]
    names = [each["name"] for each in rsciio.IO_PLUGINS if "h5" in each["file_extensions"]]
    with pytest.raises(ValueError, match="file_format") as raised:
        hs.load(tmp_path / "a.h5", **options)
    assert len(names) > 2
    names.remove("TimepixHDF5")  # which has just refused the file
    assert ", ".join(names) in str(raised.value)


def test_only_hyperspyui_gets_qt():
    code = "import hyperspy.api as hs\nhs.load\nfrom rsciio_detectors import explore\n"
    assert fresh(code + "print(json.dumps(sorted({'qtpy', 'PyQt5'} & set(sys.modules))))") == []
