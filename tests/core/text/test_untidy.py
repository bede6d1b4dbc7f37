"""Text files as editors and spreadsheets leave them give the result of the clean file."""

import csv
import io
import re

import numpy as np
import pytest
from support import assert_same, catalogue, read
from support import timepix_files as tpx

from rsciio_detectors import FormatError, FormatWarning


def cells(text, **dialect):
    """Save the text as a spreadsheet does, with a cell for each number or each tabbed field."""
    out = io.StringIO()
    for line in text.splitlines():
        numeric = re.fullmatch(r"[-\d., \t]+", line)
        csv.writer(out, **dialect).writerow(
            line.split() if numeric else line.split("\t") if line else []
        )
    return out.getvalue()


def decimal_commas(text):
    return re.sub(r"(?<![\d.:])(-?\d+)\.(\d+)(?![\d.])", lambda m: f"{m[1]},{m[2]:0<6}", text)


def separated(separator):
    return lambda text: re.sub(
        r"\t|(?<=\d) (?=[-\d])(?![^\n]*[a-z:])(?![^\n]{0,3}$)", separator, text
    )


ENCODINGS = ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
FORMS = {
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "no final newline": str.rstrip,
    "Ctrl-Z": lambda text: text + "\x1a",
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n") + "\n\n",
    "trailing spaces": lambda text: text.replace("\n", "  \n"),
    "indented": lambda text: " " + text.replace("\n", "\n "),
    "upper case": str.upper,
    "lower case": str.lower,
    "spaces": separated("   "),
    "commas": separated(","),
    "semicolons": separated(";"),
    "quoted cells": lambda text: cells(text, delimiter="\t", quoting=csv.QUOTE_ALL),
    "quoted with commas": lambda text: cells(text, quoting=csv.QUOTE_ALL),
    "decimal commas": decimal_commas,
    "German spreadsheet": lambda text: cells(decimal_commas(text), delimiter=";"),
    "quoted decimal commas": lambda text: cells(decimal_commas(text)),
    "each line as one cell": lambda text: re.sub(
        r"(?m)^([-\d, ]+)$", r'"\1"', decimal_commas(text)
    ),
    "title": lambda text: "Messung 3 vom 12.03.2024, Größe 55 µm\n" + text,
}
FILES = [
    ("rpl", "a.rpl"),
    ("pmf", "a.pmf"),
    ("pmf", "a.pmf.dsc"),
    ("pmf-x", "a.pmf"),
    ("pmf-xy", "a.pmf"),
]
FILES += [
    ("pmf-xy", "a.pmf.dsc"),
    ("pmf-bare", "a.pmf"),
    ("t3pa", "a.t3pa"),
    ("t3pa", "a.t3pa.info"),
]
FILES += [("bmf", "a.bmf.info"), ("clog", "a.clog"), ("calibrated", "caliba.txt")]


def folded(tree):
    if isinstance(tree, dict):
        return {key: folded(value) for key, value in tree.items()}
    if isinstance(tree, list):
        return list(map(folded, tree))
    return tree.casefold() if isinstance(tree, str) else tree


@pytest.mark.parametrize("form", [*ENCODINGS, *FORMS])
@pytest.mark.parametrize(("name", "file"), FILES)
def test_same_result(name, file, form, random, tmp_path):
    case = catalogue.build("t3p" if name == "calibrated" else name, tmp_path)
    if name == "calibrated":
        case.options |= {"calibration": tmp_path, "weight": "energy"}
        for letter, value in zip("abct", (1.5, 25, 200, 2), strict=True):
            row = " ".join(f"{value + k / 1024:.5f}" for k in range(256))
            (tmp_path / f"calib{letter}.txt").write_text(f"{row}\n" * 256)
    clean, text = case.read(), (tmp_path / file).read_text("utf-8")
    (tmp_path / file).write_bytes(
        FORMS[form](text).encode() if form in FORMS else text.encode(form)
    )
    untidy = case.read()
    assert_same(untidy["data"], clean["data"])
    for key in ("axes", "metadata"):
        assert_same(
            *(folded(each[key]) if "case" in form else each[key] for each in (untidy, clean))
        )


def test_comma_that_could_separate_thousands(tmp_path):
    case = catalogue.Case("TimepixFrames", tmp_path / "a.txt", None)
    case.path.write_text("0 0 0 0\n0 1,234 0 12,500\n")
    with pytest.raises(FormatError, match="line 2: '1,234' is ambiguous"):
        case.read()


@pytest.mark.parametrize("seed", range(3))
def test_floats_are_read_as_python_reads_them(seed, tmp_path):
    random = np.random.default_rng(seed)
    values = random.normal(size=4000) * 10.0 ** random.integers(-8, 18, 4000)
    tokens = [f"{value:.{random.integers(0, 20)}{random.choice(list('ffeg'))}}" for value in values]
    (tmp_path / "a.txt").write_text("\n".join(map(" ".join, np.reshape(tokens, (-1, 40)))))
    data = catalogue.Case("TimepixFrames", tmp_path / "a.txt", None).read()["data"]
    assert data.ravel().tolist() == list(map(float, tokens))


@pytest.mark.parametrize("dtype", ["int16", "uint32", "uint64"])
def test_whole_numbers_of_every_length(dtype, random, tmp_path):
    for digits in range(1, len(str(np.iinfo(dtype).max))):
        values = random.integers(0, 10**digits, (2, 40, 70), np.uint64)
        frames = (values // 10 ** random.integers(0, digits, values.shape, np.uint64)).astype(dtype)
        path = tpx.pmf(tmp_path / "a.pmf", frames)
        np.testing.assert_array_equal(read("timepix.frames", path)["data"], frames, strict=True)


@pytest.mark.parametrize("value", [32768, 65537, 9_999_999, -32769])
def test_a_number_beyond_the_type_of_a_matrix(value, tmp_path):
    path = tpx.pmf(tmp_path / "a.pmf", np.ones((1, 40, 70), np.int16))
    path.write_text(path.read_text()[:-2] + f"{value}\n")
    with pytest.raises(FormatError, match=f"line 40: {value} does not fit"):
        read("timepix.frames", path)


@pytest.mark.parametrize("cell", ["#DIV/0!", "about 159", "１５９"])
def test_a_spoilt_first_row_is_not_silently_taken_as_a_title(cell, tmp_path):
    (tmp_path / "a.txt").write_bytes(f"{cell}\t5\t68\n159\t6\t33\n".encode())
    with pytest.warns(FormatWarning, match="may be a damaged row"):
        assert read("timepix.frames", tmp_path / "a.txt")["data"].sum() == 33
