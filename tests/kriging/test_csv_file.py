"""The file of evaluations reads the same after R, Excel or an editor has saved it."""

import csv
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_is.kriging.box import Box
from pymc_is.kriging.history import History

pytestmark = pytest.mark.filterwarnings("error")

# Written by the first release.
TEXT = Path(__file__).with_name("evaluations_1.csv").read_text()
HEADER, *LINES = TEXT.splitlines()
ROWS = np.array([[float(cell) for cell in line.split(",")] for line in LINES])
BOX = Box.from_bounds({"a": (-2, 3), "beta": ([-2, -2], [2, 2])})
ONE = Box.from_bounds({"a": (-2, 3)})
GERMAN = TEXT.replace(",", ";").replace(".", ",")
R_LINES = [line.replace("nan", "NA").replace("inf", "Inf") for line in LINES]
R_BODY = "".join(f'"{k}",{line}\n' for k, line in enumerate(R_LINES, 1))
R_HEADER = '"a","beta.0.","beta.1.","loglik","loglik_se"\n'


def each_line(change):
    return "".join(change(line) + "\n" for line in TEXT.splitlines())


FORMS = {
    "as written": TEXT,
    "byte-order mark": "\ufeff" + TEXT,
    "Unicode text": ("\ufeff" + TEXT.replace(",", "\t").replace("\n", "\r\n")).encode("utf-16-le"),
    "UTF-16 with no mark": TEXT.encode("utf-16-be"),
    "Windows code page": ("Schätzung;;;;\n" + GERMAN).encode("cp1252"),
    "old Mac": TEXT.replace("\n", "\r"),
    "semicolons": GERMAN,
    "semicolons with points": TEXT.replace(",", ";"),
    "separator hint": "sep=;\n" + GERMAN,
    "tabs with commas": GERMAN.replace(";", "\t"),
    "quoted commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "write.csv": '"",' + R_HEADER + R_BODY,
    "write.csv2": ('"",' + HEADER + "\n" + R_BODY).replace(",", ";").replace(".", ","),
    "read.csv of write.csv": '"X",' + R_HEADER + R_BODY,
    "write.csv twice": '"","X",' + R_HEADER + re.sub(r'"(\d+)",', r'"\1",\1,', R_BODY),
    "Excel's infinity": TEXT.replace("-inf", "#NAME?").replace("nan", "#N/A"),
    "empty cells": TEXT.replace("nan", ""),
    "short rows": TEXT.replace(",nan\n", "\n"),
    "other spellings": " A , Beta [0] , BETA_1 , logLik , loglik se\n" + "\n".join(LINES),
    "other order": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "empty rows and columns": ",,,,,,\n\n" + each_line(lambda line: f",{line},\n,,,,,,"),
    "rows of NA": TEXT + "NA,NA,NA,NA,NA\n",
    "title and footer": f"Run 3: loglik by a,,,,\n\n{TEXT}# stopped\nSaved on 3 May,,,,\n",
    "two files joined": "\n".join([HEADER, *LINES[:5], HEADER, *LINES[5:], ""]),
    "no final newline": TEXT.rstrip(),
}


def saved(folder, content):
    (path := folder / "run.csv").write_bytes(content.encode() if type(content) is str else content)
    return path


def read(path, box=BOX, key="evaluations"):
    return (History(box, path, None) if key == "evaluations" else History(box, None, path)).table()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_read_and_added_to_exactly(tmp_path, form):
    before = (path := saved(tmp_path, FORMS[form])).read_bytes()
    assert_array_equal(read(path), ROWS)
    history, added = History(BOX, None, path), [[1.234, 2, -1e-7, -np.inf, np.nan], ROWS[0] / 3]
    for row in added:
        history.record(len(history), np.array(row))
    assert path.read_bytes().startswith(before)
    assert_array_equal(read(path, key="path"), np.vstack([ROWS, added]))


def test_names_that_differ_in_case_or_hold_commas_stay_apart(tmp_path):
    box = Box.from_bounds({"s": (0, 9), "S": (0, 9), "m": ([[0, 0]], 9)})
    History(box, ([[1, 2, 3, 4]], [5]), path := tmp_path / "own.csv")
    assert read(path, box).iloc[0, :5].tolist() == [1, 2, 3, 4, 5]
    path = saved(tmp_path, "m.0..1.,S,m.0..0.,s,loglik\n4,2,3,1,5\n")
    assert read(path, box).iloc[0, :5].tolist() == [1, 2, 3, 4, 5]


NAMES = ["=1+1", "-b", "+b", "@b", "b", "1e3", "#c", "'d", "p(y|x); z", 'a "b"', "größe", "e\nf"]


def test_names_stay_text_and_come_back(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    box, row = Box.from_bounds(dict.fromkeys(NAMES, (0, 99))), np.arange(len(NAMES) + 2.0)
    History(box, None, tmp_path / "own.csv").record(0, row)
    with pytest.raises(KeyboardInterrupt), (history := History(box, None, None)).guarded():
        history.record(0, row)
        raise KeyboardInterrupt
    own, rescued = sorted(tmp_path.iterdir())
    for path in (own, rescued):
        header = next(csv.reader(path.read_text("utf-8").splitlines(keepends=True)))
        assert all(cell[0].isalpha() or cell[0] == "'" for cell in header)
        assert_array_equal(read(path, box, "path"), [row])
        assert_array_equal(read(pd.read_csv(path), box), [row])
    # The first release wrote the names as they were.
    read(path, box).to_csv(path, index=False)
    assert_array_equal(read(path, box, "path"), [row])


@pytest.mark.parametrize("encoding", ["utf-16-be", "utf-32-le", "utf-8"])
def test_a_marked_file_with_commas_in_its_names_keeps_its_notes(tmp_path, encoding):
    text = "\ufeffm[0, 0];loglik;loglik_se;notes, mine\r\n0,5;-1;;schön\r\n"
    path, box = saved(tmp_path, text.encode(encoding)), Box.from_bounds({"m": ([[0]], 9)})
    with pytest.warns(UserWarning, match="notes, mine"):
        History(box, None, path).record(1, np.array([1.5, -2, 0.25]))
    assert path.read_text(encoding[:6]).endswith("0,5;-1;;schön\n1,5;-2,0;0,25;\n")


def test_a_crash_anywhere_in_a_row_loses_no_other_and_invents_none(tmp_path):
    warnings.filterwarnings("ignore", ".*unfinished line")
    last = "-1.5e-07,-inf,nan"
    for k in range(len(last) + 1):
        for end in ("", "\0\0"):
            path = saved(tmp_path, f"a,loglik,loglik_se\n1,2,3\n{last[:k]}{end}")
            History(ONE, None, path).record(9, np.array([2.0, 3, 4]))
            first, *cut, added = read(path, ONE).to_numpy()
            assert_array_equal([first, added], [[1, 2, 3], [2, 3, 4]])
            assert_array_equal(cut, [[-1.5e-7, -np.inf, np.nan]] * len(cut))


@pytest.mark.parametrize("end", ["0.6,-2,,fine", '0.6,-2,,"a\nfine"', "0.6,-2,,\nfine"])
def test_a_last_note_is_not_taken_for_a_crash(tmp_path, end):
    path = saved(tmp_path, text := f"a,loglik,loglik_se,note\n0.5,-1,,\n{end}")
    with pytest.warns(UserWarning, match="'note'"):
        assert read(path, ONE, "path").loglik.tolist() == [-1, -2]
    assert path.read_text() == text + "\n"


@pytest.mark.parametrize("key", ["evaluations", "path"])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,loglik\n0.5,#DIV/0!", "line 2: '#DIV/0!' in the column 'loglik' is not a number"),
        ("a\tloglik\n1\t-1,234\n", "'-1,234' .* could be -1.234 or -1234"),
        ("a;loglik\n0,5;-1.234\n", "'-1.234' .* could be"),
        ("a;loglik\n0.5;-12.345.678\n", "misread a decimal mark"),
        ("a,loglik,loglik_se\n0,5,-1,25,nan\n", "line 2, has 5 cell"),
        ("a,loglik\n0.5,-1\n0.6;-2\n", "line 3, has 1 cell"),
        ("a,loglik\nNA,-1\n", "no value for a parameter"),
        ("a,loglik\n0.5,Inf\n", r"\+inf"),
        ("0.5,-1\na,loglik\n0.6,-2\n", "above its header"),
        ('a,loglik,note\n0.5,-1,"good\n0.6,-2,\n', "taken in whole rows"),
        ("a,loglik,loglik\n0.5,-1,-2\n", "more than one column for 'loglik'"),
        ("b,loglik\n0.5,-1\n", r"does not have the columns \['a'\]"),
        ("a;loglik\n0,5;-1.437,1\n", "line 2: .* Remove any thousands separators"),
        ("a,loglik\n0.5,(1.5)\n", "line 2: .* is not a number"),
        ("a,loglik\n0.5,-\n", "line 2: .* is not a number"),
        ("a,loglik\n0.5,-1\n0.6 -2\n", "line 3, has 1 cell"),
        ("note,a,loglik\n,0.5,-1\nmine;0.6;-2\n", "line 3, has 1 cell"),
        ('a,loglik\n"see below\n0.5,-1\n', "taken in whole rows"),
        ('"a" "loglik"\n"1" 0.5 -1\n', "save the table as CSV"),
        ('"a","loglik"\n"1",0.5,-1\n', "name every column"),
        ("note,a,loglik\n,1,-1\n,2,-2\nTotal,3,-3\n", "line 4, may be a total"),
        (b"PK\3\4", "save the table as CSV"),
    ],
)
def test_a_doubtful_file_is_refused_and_left_alone(tmp_path, key, content, message):
    before = (path := saved(tmp_path, content)).read_bytes()
    with pytest.raises(ValueError, match=f"{key}=.*{message}"):
        read(path, ONE, key)
    assert path.read_bytes() == before


def test_an_unknown_column_is_named(tmp_path):
    path = saved(tmp_path, "a,loglik,se\n0.5,-1,0.1\n")
    for earlier in (path, pd.read_csv(path)):
        with pytest.warns(UserWarning, match=r"\['se'\], which are not used"):
            read(earlier, ONE)
    with pytest.raises(ValueError, match="numbers in the column 'se'"):
        read(path, ONE, "path")
    table = pd.read_csv(path).rename(columns={"se": "Loglik SE"})
    assert read(table, ONE).loglik_se.tolist() == [0.1]


def test_notes_stay_and_a_column_of_errors_is_added(tmp_path):
    path = saved(tmp_path, 'a;note;loglik\r\n0,5;"mine; typed";-1')
    with pytest.warns(UserWarning, match="'note'"):
        History(ONE, None, path).record(1, np.array([1.5, -2, 0.25]))
    assert (
        path.read_bytes()
        == b'a;note;loglik;loglik_se\r\n0,5;"mine; typed";-1;\r\n1,5;;-2,0;0,25\r\n'
    )


def test_a_file_saved_during_a_search_gets_back_its_rows(tmp_path):
    history = History(BOX, None, path := saved(tmp_path, TEXT))
    history.record(len(history), ROWS[0] / 2)
    path.write_text(GERMAN + "1;1;1;-5;NA")
    history.record(len(history), ROWS[0] / 3)
    assert_array_equal(
        read(path), np.vstack([ROWS, [1, 1, 1, -5, np.nan], ROWS[0] / 2, ROWS[0] / 3])
    )


def test_rows_that_a_spreadsheet_has_rounded_are_not_taken_twice(tmp_path):
    path = saved(tmp_path, re.sub(r"\d+\.\d+", lambda x: f"{float(x[0]):.9g}", TEXT))
    table = pd.DataFrame(ROWS, columns=HEADER.split(","))
    assert_allclose(History(BOX, table, path).table(), ROWS, rtol=1e-8)
