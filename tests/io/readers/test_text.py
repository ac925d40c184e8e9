import gc
import gzip
import tempfile

import numpy as np
import pandas as pd
import pytest

from distl1.core.errors import InputError, InputWarning
from distl1.io.readers import open_source
from distl1.io.readers.tables import assembly
from tests.sources import numbers, restored, same, values

pytestmark = pytest.mark.filterwarnings("error::distl1.core.errors.InputWarning")
nan = np.nan
MATRIX = [[1.5, -2, 1234.5], [0.25, nan, 6], [7, 8, 0.001]]
BARE = "1.5,-2,1234.5\n0.25,,6\n7,8,1e-3\n"
LABELLED = "site,Zürich,b,c\nr 1,1.5,-2,1234.5\nNA,0.25,NA,6\nré,7,8,0.001\n"


@pytest.fixture
def opened(tmp_path):
    def opened(content, **options):
        path = tmp_path / "table.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_source(path, **options)

    return opened


AS_SAVED = {
    "plain": BARE,
    "no last newline": BARE.strip(),
    "CRLF": BARE.replace("\n", "\r\n"),
    "CR": BARE.replace("\n", "\r"),
    "blank lines": BARE.replace("\n", "\n\n"),
    "trailing commas": ("a,b,c\n" + BARE).replace("\n", ",\n"),
    "padded cells": BARE.replace(",", " , "),
    "tabs": BARE.replace(",", "\t"),
    "pipes": BARE.replace(",", "|"),
    "semicolons": BARE.replace(",", ";"),
    "semicolons and decimal commas": BARE.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": BARE.replace(",", "\t").replace(".", ","),
    "spaces": BARE.replace(",,", ",NaN,").replace(",", "   "),
    "spaces and decimal commas": BARE.replace(",,", ",NA,").replace(",", " ").replace(".", ","),
    "Excel's gap and a Unicode minus": BARE.replace(",,", ",#N/A,").replace("-2", "\u22122"),
    "thousands in quotes": BARE.replace("1234.5", '"1,234.5"'),
    "Fortran exponent": BARE.replace("1e-3", "1.0D-03"),
    "thousands by a point": BARE.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "thousands by a space": BARE.replace(",", ";").replace(".", ",").replace("1234", "1\u00a0234"),
    "decimal commas in quotes": '"1,5","-2","1234,5"\n"0,25","","6"\n"7","8","0,001"\n',
    "Excel's sep line": "sep=;\n" + BARE.replace(",", ";"),
    "title": "Readings of May 2020\n\n" + BARE,
    "empty rows": "Readings,,\n,,\n" + BARE + ",,\n,,\n",
    "preamble": "Run,7\nBy,Lab 2\n\na,b,c\n" + BARE,
    "spaces and one tab": BARE.replace(",,", ",NA,").replace(",1e", "\t1e").replace(",", " "),
    "comments": "# made by a script, 2020\n" + BARE.replace("\n7", "\n#9,9,9\n7"),
    "spaces with a header": "a b c\n" + BARE.replace(",,", ",NA,").replace(",", " "),
    "R's write.table": '"a" "b" "c"\n"x y" 1.5 -2 1234.5\n"2" 0.25 NA 6\n"z" 7 8 0.001\n',
    "newline in a name": '"two\nlines",b,"c, d"\n' + BARE,
    "labels": LABELLED,
    "row labels alone": LABELLED.partition("\n")[2],
    "title above labels": "Title,,,\n" + LABELLED,
    "empty first column": "".join(f",{line}\n" for line in LABELLED.splitlines()),
    "years as names": LABELLED.replace("site,Zürich,b,c", "country,2019,2020,2021"),
    "numbers as names": LABELLED.replace("site,Zürich,b,c", ",5,10,20"),
    "id column": "id,a,b,c\n11,1.5,-2,1234.5\n12,0.25,,6\n13,7,8,0.001\n",
    "two label columns": (
        "day,kind,a,b,c\n2020-01-01,x,1.5,-2,1234.5\n2020-01-02,y,0.25,,6\n2020-01-03,z,7,8,.001"
    ),
    "pandas to_csv": pd.DataFrame(MATRIX).to_csv(),
    "pandas to_string": pd.DataFrame(MATRIX).to_string(),
    "pandas without index": pd.DataFrame(MATRIX).to_csv(index=False),
    "pandas in German style": pd.DataFrame(MATRIX, columns=list("abc")).to_csv(
        sep=";", decimal=","
    ),
    "dates with spaces": (
        "day,a,b,c\nJan 1 2000,1.5,-2,1234.5\nFeb 1 2000,0.25,,6\nMar 1 2000,7,8,0.001\n"
    ),
    "gzip": gzip.compress(BARE.encode(), mtime=0),
}


@pytest.mark.parametrize("content", AS_SAVED.values(), ids=AS_SAVED)
def test_text_as_people_save_it(opened, content):
    same(values(opened(content)), MATRIX)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode_with_its_labels(opened, encoding):
    index = pd.Index(["r 1", "NA", "ré"], name="site")
    expected = pd.DataFrame(MATRIX, index, ["Zürich", "b", "c"])
    pd.testing.assert_frame_equal(restored(opened(LABELLED.encode(encoding))), expected)


def test_a_legacy_encoding_is_guessed_aloud_or_given(opened):
    with pytest.warns(InputWarning, match="line 1: not UTF-8.*`encoding`"):
        source = opened(LABELLED.encode("cp1252"))
    same(values(source), MATRIX)
    assert source.layout.line_labels("column")[0] == "Zürich"
    russian = opened("да,нет\n1,2\n".encode("cp1251"), encoding="cp1251")
    assert russian.layout.line_labels("column") == ["да", "нет"]


EDGE_CASES = {
    "one row": ("1,2,3", {}, [[1, 2, 3]]),
    "one column": ("1\n2.5\nNA\n", {}, [[1], [2.5], [nan]]),
    "one named column": ("height\n1\n2\n", {}, [[1], [2]]),
    "one column with a decimal comma": ("1,5\n2\n", {"decimal": ","}, [[1.5], [2]]),
    "first row counts": ("0,1,2\n3,4,5\n", {}, [[0, 1, 2], [3, 4, 5]]),
    "empty first cell": (",2,3\n4,5,6\n", {}, [[nan, 2, 3], [4, 5, 6]]),
    "first row of gaps": ("NA,NA\n1,2\n", {}, [[nan, nan], [1, 2]]),
    "gaps below the header": ("a,b\nNA,NA\n1,2\n", {}, [[nan, nan], [1, 2]]),
    "last column empty": ("a,b\n1,\n2,\n", {}, [[1, nan], [2, nan]]),
    "labelled row of gaps": ("x,a,b\np,,\nq,1,2\n", {}, [[nan, nan], [1, 2]]),
    "labelled rows that count": ("a,1,2,3\nb,4.5,5,6\n", {}, [[1, 2, 3], [4.5, 5, 6]]),
    "thousands with the mark given": ("1,234\t5\n6\t7\n", {"decimal": "."}, [[1234, 5], [6, 7]]),
    "decimal commas by the other cells": ("1,234\t5,000\n", {}, [[1.234, 5]]),
    "header and labels given": ("1,2\n3,4\n", {"header": True, "row_labels": True}, [[4]]),
    "no labels given": ("id,a\n3,4\n", {"row_labels": False}, [[3, 4]]),
    "skipped rows": ("2 3\n1 2 3\n4 5 6\n", {"skip_rows": 1}, [[1, 2, 3], [4, 5, 6]]),
    "labels that look like comments": (
        "x,a,b\n% change,1,2\n# a remark\n# of days,3,4\nz,5,6\n",
        {},
        [[1, 2], [3, 4], [5, 6]],
    ),
    "R's numbered rows": ('"a" "b"\n"1" 5 6\n"2" 7 8\n', {}, [[5, 6], [7, 8]]),
    "serial dates": ("date,a\n43832,5\n43833,6\n", {}, [[5], [6]]),
    "three decimals": ("1.250\t3\n2.500\t4\n", {}, [[1.25, 3], [2.5, 4]]),
    "a space in the one label": ("row 0\t5\t6\n", {}, [[5, 6]]),
    "spaces between decimal commas": (
        "1,5 200,25\n2,5 300,75\n",
        {},
        [[1.5, 200.25], [2.5, 300.75]],
    ),
    "two label columns given": ("g,k,a\n7,1,5\n7,2,6\n", {"row_labels": 2}, [[5], [6]]),
    "truth values": ("a,b\nTrue,False\nFALSE,TRUE\n", {}, [[1, 0], [0, 1]]),
    "spaced date and a number": ("date,n\nJan 1 2000,39\nFeb 1 2000,36\n", {}, [[39], [36]]),
    "spaced date after a label": (
        "sym,date,price\nX,Jan 1 2000,39.5\nX,Feb 1 2000,36\n",
        {},
        [[39.5], [36]],
    ),
    "spaced date and semicolons": ("s;day;p\nX;1 Jan 2000;9,5\nX;2 Jan 2000;6\n", {}, [[9.5], [6]]),
    "header over spaces and commas": ("site n x\na 1 2,5\nb 3 4,5\n", {}, [[1, 2.5], [3, 4.5]]),
    "missing word without a header": (
        "ND,2\nnd,4\n5,6\n",
        {"missing": "ND"},
        [[nan, 2], [nan, 4], [5, 6]],
    ),
    "missing word like a number": ("1,5;9,9\n2;3\n", {"missing": "9,9"}, [[1.5, nan], [2, 3]]),
    "replicates of one name": (
        "g,a,a,b,b\np,1,2,1,2\nq,5,6,7,8\n",
        {},
        [[1, 2, 1, 2], [5, 6, 7, 8]],
    ),
    "one header line given": (
        "g,a,a,b,b\np,1,2,1,2\nq,5,6,7,8.5\n",
        {"header": True},
        [[1, 2, 1, 2], [5, 6, 7, 8.5]],
    ),
    "title over two nameless labels": (
        "Run,by Lab,,\n,,a,b\n7,1,5,6\n8,2,3,4\n",
        {},
        [[5, 6], [3, 4]],
    ),
    "delimiter given": ("1:2\n3:4\n", {"delimiter": ":"}, [[1, 2], [3, 4]]),
}


@pytest.mark.parametrize(("content", "options", "expected"), EDGE_CASES.values(), ids=EDGE_CASES)
def test_edge_cases(opened, content, options, expected):
    same(values(opened(content, **options)), expected)


JUDGEMENTS = {
    "row of delimiters": ("1,2\n,\n3,4\n", "line 2: only delimiters", [[1, 2], [nan, nan], [3, 4]]),
    "text between numbers": (
        "a,kind,b\n1,x,2\n3,y,4\n",
        "line 1: column 'kind' holds text",
        [[1, 2], [3, 4]],
    ),
    "title over spaces": (
        "My readings\n5 6 7\n8 9 1\n",
        "line 1: skipped as a title",
        [[5, 6, 7], [8, 9, 1]],
    ),
    "year column": ("year,a\n2020,5\n2021,6\n", "'year' is read as data", [[2020, 5], [2021, 6]]),
    "total row": ("x,a\np,5\nTotal,5\n", "line 3: looks like a total", [[5], [5]]),
    "dashes as units": (
        LABELLED.replace("c\n", "c\n,-,-,-\n"),
        "line 2: skipped as a second header",
        MATRIX,
    ),
    "trailing delimiters": (
        BARE.replace("\n", ",\n"),
        "line 1: the delimiter that ends every row",
        MATRIX,
    ),
    "counting header": ("0,1,2\n7,3,9\n", "line 1: read as the header", [[7, 3, 9]]),
    "whole names over fractions": (
        "gene,10,25\na,1.5,2.0\n",
        "line 1: read as the header",
        [[1.5, 2]],
    ),
    "empty corner": (",4,5\n1,,2\n2,3,\n", "header=True", [[nan, 4, 5], [1, nan, 2], [2, 3, nan]]),
    "counting first column": (
        "0,5\n1,3\n2,8\n3,1\n",
        "column 1 .*row_labels=True",
        [[0, 5], [1, 3], [2, 8], [3, 1]],
    ),
    "year after a label": (
        "g,year,a\nx,2020,5\ny,2021,6\n",
        "'year' .*_id",
        [[2020, 5], [2021, 6]],
    ),
    "two index columns": (
        "y,x,0,1\n0,0,5,6\n0,1,7,8\n",
        "rows are labelled by 'y', 'x'",
        [[5, 6], [7, 8]],
    ),
    "second level of names": (
        ",a,a,b\n,1,2,1\n0,5,6,7\n",
        "line 2: skipped as a second",
        [[5, 6, 7]],
    ),
    "index name on its own line": (
        "p,a,a\nq,x,y\nDate,,\nd,5,6\ne,7,8\n",
        "line 3: skipped as a second",
        [[5, 6], [7, 8]],
    ),
    "spaced dates without a header": (
        "Jan 1 2000,39\nFeb 1 2000,36\n",
        "delimiter='space'",
        [[39], [36]],
    ),
    "commas in a title": (
        "Site, Oslo\nYear, 2020\n5 6 7\n8 9 1\n4 2 3\n",
        "skipped as a title",
        [[5, 6, 7], [8, 9, 1], [4, 2, 3]],
    ),
    "text between numbers without a header": (
        "?,a,b,c,?\n1.5,d,e,f,2\n3,g,h,i,4\n7,j,k,l,5\n",
        "the columns 2, 3, 4 hold text",
        [[nan, nan], [1.5, 2], [3, 4], [7, 5]],
    ),
    "decimal commas under one name": ("t\n21,5\n1.022,25\n", "one column", [[21.5], [1022.25]]),
    "decimal commas and a whole number": ("21,5\n22\nNA\n", "one column", [[21.5], [22], [nan]]),
    "decimal commas before a zero": ("21,05\n22,5\n", "one column", [[21.05], [22.5]]),
    "two columns, or decimal commas": ("21,5\n22,7\n", "decimal=','", [[21, 5], [22, 7]]),
    "blank line in one column": ("a\n1.5\n\n2.5\n", "line 3: skipped: write NA", [[1.5], [2.5]]),
    "error below the only name": ("a\n#DIV/0!\n1.5\n", "line 1: skipped as part of", [[1.5]]),
    "some dashes as units": ("n,a,b\n,-,\np,1,2\n", "line 2: skipped as a second", [[1, 2]]),
    "footer": (BARE + "Source: a survey\n", "line 4: skipped as a footer", MATRIX),
    "units": ("a,b,c\n[m],[s],[kg]\n" + BARE, "line 2: skipped as a second header", MATRIX),
}


@pytest.mark.parametrize(("content", "remark", "expected"), JUDGEMENTS.values(), ids=JUDGEMENTS)
def test_a_judgement_comes_with_a_note(opened, content, remark, expected):
    with pytest.warns(InputWarning, match=remark):
        same(values(opened(content)), expected)


FAULTS = {
    "word among numbers": (
        "a,b\n1,2\n\n3,oops\n5,6\n",
        "line 4: 'oops' in column 2 is not a number",
    ),
    "word in the first column": (
        "1,2\noops,4\n5,6\n7,8\n",
        "line 2: 'oops' in column 1.*row_labels=True",
    ),
    "word in the first row": ("1,x,3\n4,5,6\n7,8,9\n", "line 1: 'x' is not a number.*header=True"),
    "word in the corner": ("x,2,3\n4,5,6\n7,8,9\n", "line 1: 'x' is not a number"),
    "mistyped number": ("1.5x,2,3\n4,5,6\n7,8,9\n", r"line 1: '1\.5x'"),
    "words in the second row": ("a,b,c\n1,x,y\n4,5,6\n7,8,9\n", "line 2: 'x'"),
    "underscore": ("a,b\n1,2\n3,1_0\n", "line 3: '1_0'"),
    "percentages": ("a,b\n5%,2\n6%,3\n7%,4\n", "line 2: '5%'"),
    "spreadsheet error": ("a,b\n1,2\n#DIV/0!,3\n4,5\n", "line 3: '#DIV/0!'"),
    "short row": ("1,2,3\n4,5\n7,8,9\n", "line 2: 2 cells, but other rows have 3"),
    "long row": ("1,2,3\n4,5,6\n7,8,9,10\n", "line 3: 4 cells"),
    "short first row": ("1,2\n4,5,6\n7,8,9\n", "line 1: 2 cells.*skip_rows"),
    "short row below the header": ("a,b,c\n1,2\n4,5,6\n7,8,9\n", "line 2: 2 cells"),
    "subtitle": ("1,2,3\nPart two\n7,8,9\n", "line 2: 'Part two' interrupts"),
    "two decimal marks": ("1;2,5\n3.5;4\n", r"line 2: '3\.5'.*decimal mark"),
    "comma of either meaning": (
        "5\t1,234\n6\t7\n",
        r"line 1: '1,234' may be 1\.234 or 1234.*`decimal`",
    ),
    "point of either meaning": ("5;6\n7;1.234\n", r"line 2: '1\.234' may be"),
    "evenly spaced first row": (
        "1,2,3,4,5,6,7,8,9\n5,3,8,1,1,2,9,4,4\n",
        "line 1: .*evenly spaced.*header=True",
    ),
    "empty corner between rising numbers": (
        ",2,4,7\n3,5,1,8\n5,9,2,6\n8,1,7,3\n",
        "line 1: its first cell is empty.*header=True",
    ),
    "three zeros after a point": ("5\t6\n7\t2.000\n", r"line 2: '2\.000' may be"),
    "no numbers": ("only,words\nin,here\n", "holds no numbers"),
}


@pytest.mark.parametrize(("content", "cause"), FAULTS.values(), ids=FAULTS)
def test_a_fault_names_its_line_and_cause(opened, content, cause):
    with pytest.raises(InputError, match=rf"table\.txt: .*{cause}"):
        opened(content)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3),
        pd.Index([7, 2, 40]),
        pd.Index([7, 2, 40], name="userId"),
        pd.Index([7, 2, 40], name="sample_id"),
        pd.MultiIndex.from_tuples([(7, 1), (7, 2), (8, 1)]),
    ],
    ids=["counted", "unnamed", "userId", "sample_id", "two levels"],
)
@pytest.mark.parametrize("names", [[0, 1, 2], [2019, 2020, 2021], [17, 3, 99], list("abc")])
def test_numeric_labels_from_pandas_are_no_data(opened, index, names):
    frame = pd.DataFrame(MATRIX, index, names)
    pd.testing.assert_frame_equal(restored(opened(frame.to_csv())), frame)


@pytest.mark.filterwarnings("ignore::distl1.core.errors.InputWarning")
def test_whatever_pandas_writes_is_read_right_or_refused(opened):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(300):
        X = rng.normal(0, 10.0 ** rng.integers(5), rng.integers(3, 9, 2)).round(rng.integers(5))
        X[1:-1][rng.random(X[1:-1].shape) < 0.2] = nan
        frame = pd.DataFrame(X).add_prefix("col ").add_prefix("row ", axis=0)
        sep, decimal = [",.", ";,", ";.", "\t.", "\t,", " .", " ,"][rng.integers(7)]
        content = frame.to_csv(
            sep=sep,
            decimal=decimal,
            header=rng.random() < 0.5,
            index=rng.random() < 0.5,
            na_rep="NA" if sep == " " or rng.random() < 0.5 else "",
            float_format="%.10g" if rng.random() < 0.5 else None,
        )
        try:
            same(values(opened(content)), X)
        except InputError:
            refused += 1
    assert refused <= 3


@pytest.mark.parametrize("cell", ["7" * 10, "word ", '"word '], ids=["digits", "words", "quote"])
@pytest.mark.parametrize("delimiter", [",", "\t"], ids=["comma", "tab"])
def test_a_huge_cell_is_refused_with_the_limit(opened, cell, delimiter):
    with pytest.raises(InputError, match="line 3: a cell is longer than 131,072 characters"):
        opened(f"a,b\n1,2\n3,{cell * 2**15}\n".replace(",", delimiter))


def test_a_wide_row_is_no_huge_cell_until_the_line_is_too_long(opened, monkeypatch):
    content = ("1.5 7 " * 2**15 + "\n") * 2
    assert opened(content).shape == (2, 2**16)
    monkeypatch.setattr("distl1.io.readers.tables.lines.LONGEST_LINE", 1000)
    with pytest.raises(InputError, match="line 1: too long: a line is limited to 1,000"):
        opened(content)


def test_a_long_file_goes_to_a_temporary_one(opened, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(assembly, "BYTES_IN_MEMORY", 2**16)
    X = numbers(1500, 100)
    X[-1, 0] = 0.5  # The first decimal comma comes long after the lines that are sniffed.
    source = opened(
        "".join(";".join(f"{x:g}" for x in row) + ";\n" for row in X).replace(".", ","), header=True
    )
    assert source.access == "driver" and len(list(scratch.iterdir())) == 1
    same(values(source), X[1:])
    del source
    gc.collect()
    assert not list(scratch.iterdir())
