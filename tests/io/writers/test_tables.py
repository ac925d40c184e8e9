"""A table comes back as it came, with new numbers in it."""

import re
import zipfile

import dask.array as da
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import distl1
from distl1.core.errors import InputError
from distl1.io import own_kind, writers
from distl1.io.inputs.tables import column_kinds, label_gaps
from distl1.io.readers import open_source
from distl1.io.writers.tables import frame_like
from tests.sources import read, restored, same, values
from tests.table_forms import FORMS, in_form, write_filled

pytestmark = pytest.mark.filterwarnings("ignore::distl1.core.errors.InputWarning")
nan = np.nan
TABLE = pd.DataFrame(
    {
        "x": np.float32([1.5, nan, 3]),
        "day": pd.date_range("2020-01-01", periods=3, unit="us"),
        "whole": pd.array([4, None, 2**53 + 1], "Int64"),
        "kind": pd.Categorical(["a", "b", "a"]),
        "count": pd.array([7, None, 9], "Int8"),
        "note": ["-", "é, b", "c"],
        "flagged": np.int16([1, -9, 3]),
        "lead": ["0.5", "ND", "2"],
        "full": np.uint8([1, 2, 3]),
    }
)
OPTIONS = {"missing": [-9, "ND"]}
FILLS = [2.5, 5, 8.5, 2, 1.5, 0]
FILLED = TABLE.assign(
    x=np.float32([1.5, 2.5, 3]),
    whole=pd.array([4, 5, 2**53 + 1], "Int64"),
    count=[7, 8.5, 9],
    flagged=np.int16([1, 2, 3]),
    lead=[0.5, 1.5, 2],
)


def filled(source, fills=FILLS):
    table = source.layout.fold(values(source))
    return np.where(np.isnan(table), fills, table)


def written(path, ending, fills=FILLS, **options):
    source = open_source(path, **options)
    matrix = da.from_array(source.layout.unfold(filled(source, fills)), 2)
    writers.write_like(source, matrix, out := path.with_name(f"out.{ending}"))
    return out


def test_a_pandas_frame_keeps_its_index_columns_and_types():
    table, before = (TABLE.set_axis([7, 7, 3]) for _ in "ab")
    source = open_source(table, **OPTIONS)
    result = frame_like(table, source.layout, filled(source))
    pd.testing.assert_frame_equal(result, FILLED.set_axis([7, 7, 3]), check_exact=True)
    pd.testing.assert_frame_equal(table, before)


def test_columns_of_one_name_stay_apart():
    table = pd.DataFrame([[1, "p", nan], [nan, "q", 4]], columns=["a", "a", "a"])
    source = open_source(table)
    result = frame_like(table, source.layout, filled(source, [5, 6]))
    assert result.to_numpy().tolist() == [[1, "p", 6], [5, "q", 4]]


@pytest.mark.parametrize("lazy", [False, True], ids=["eager", "lazy"])
def test_a_polars_frame_keeps_its_columns_and_types(lazy):
    table, expected = pl.from_pandas(TABLE), pl.from_pandas(FILLED)
    table = table.lazy() if lazy else table
    source = open_source(table, **OPTIONS)
    result = frame_like(table, source.layout, filled(source))
    assert type(result) is type(table) and result.collect_schema() == expected.schema
    assert result.lazy().collect().rows() == expected.rows()


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_a_long_frame_comes_back_as_its_matrix(library):
    table = library.DataFrame({"user": ["p", "p", "q"], "item": ["a", "b", "a"], "v": [1, 2, 3]})
    source = open_source(table, long=("user", "item", "v"))
    result = frame_like(table, source.layout, filled(source, 6))
    assert type(result) is type(table) and list(result["b"]) == [2, 6]


TEXTS = {
    "quotes and formulas": '"n","a","b"\n"=1+1, ""x""",12,{}\n"two\nlines", {},+3.50\n',
    "title, comment and footer": "Readings\n\nn,a,b\np,1e1,{}\n# checked\nq,{},2\nSource: us\n",
    "Windows": "\ufeffn,a,b\r\né,12,{}\r\nq,{},2",
    "tabs": "n\ta\tb\np q\t012\t{}\nr\t{}\t2\n",
    "spaces": 'n   a   b\n"p q"  12  {}\n r   {}\t2\n',
    "no header": "\ufeff{},12\n3,{}\n",
    "margin": ",n,a,b,\n,p,1,{},\n,q,{},2,\n",
}


@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
@pytest.mark.parametrize("axis", [0, 1])
def test_text_keeps_every_byte_but_the_gaps(tmp_path, text, axis):
    (path := tmp_path / "in.csv").write_bytes(text.format("NA", "-9").encode())
    out = written(path, "csv", 0.5, missing=-9, sample_dim=axis)
    assert out.read_bytes() == text.format(0.5, 0.5).encode()


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_text_keeps_its_decimal_mark_and_encoding(tmp_path, encoding):
    text = "Ort;a;b\nZürich;1.234,5;{}\nBern;{};2\n"
    (path := tmp_path / "in.csv").write_text(text.format("", ""), encoding)
    assert written(path, "csv", [7, 0.5]).read_text(encoding) == text.format("0,5", "7")


def test_a_decimal_comma_between_commas_is_quoted(tmp_path):
    (path := tmp_path / "in.csv").write_text('a,b\n"1,5",\n3,4\n')
    assert written(path, "csv", 0.5).read_text() == 'a,b\n"1,5","0,5"\n3,4\n'


def test_parquet_keeps_its_index_and_types(tmp_path):
    index = pd.Index(list("pqr"), name="site")
    TABLE.set_axis(index).to_parquet(path := tmp_path / "in.parquet", row_group_size=1)
    result = pd.read_parquet(written(path, "parquet", **OPTIONS))
    expected = FILLED.assign(count=pd.array([7, 8, 9], "Int8"), lead=["0.5", "1.5", "2"])
    pd.testing.assert_frame_equal(result, expected.set_axis(index), check_exact=True)


def test_a_workbook_keeps_its_other_cells_and_sheets(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Readings"], ["n", "a", "b"], ["x", 12, None], ["q", "ND", "=B3*2"]):
        book.active.append(row)
    book.active["A3"].value, book.active["A3"].data_type = "=1+1", "s"
    book.active["C3"].number_format = "0.0"
    book.create_sheet("Notes")["A1"] = "=Sheet!A1"
    book.save(tmp_path / "draft.xlsx")
    # Only a spreadsheet program saves a formula's result.
    with (
        zipfile.ZipFile(tmp_path / "draft.xlsx") as draft,
        zipfile.ZipFile(path := tmp_path / "in.xlsx", "w") as saved,
    ):
        for name in draft.namelist():
            saved.writestr(
                name,
                draft.read(name)
                .replace(b"B3*2</f><v />", b"B3*2</f><v>24</v>")
                .replace(b"B3*2</f><v></v>", b"B3*2</f><v>24</v>"),
            )
    result = openpyxl.load_workbook(written(path, "xlsx", 0.5, missing="ND"))
    sheet = result["Sheet"]
    assert list(sheet.values)[::2] == [("Readings", None, None), ("=1+1", 12, 0.5)]
    assert list(sheet.values)[3] == ("q", 0.5, "=B3*2")
    assert (sheet["A3"].data_type, sheet["C3"].number_format) == ("s", "0.0")
    assert result["Notes"]["A1"].value == "=Sheet!A1"


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx", "parquet"])
@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet"])
def test_any_format_to_any_other(tmp_path, form, ending):
    table = TABLE.assign(whole=[4, nan, 6])
    path = in_form(table, form, tmp_path)
    fills = [2.5, 5, 8, 2, 1.5, 0]
    source = open_source(path, **OPTIONS)
    result = open_source(written(path, ending, fills, **OPTIONS))
    same(values(result), filled(source, fills))
    for dim in ("row", "column"):
        assert result.layout.line_labels(dim) == source.layout.line_labels(dim)
    readers = {"xlsx": pd.read_excel, "parquet": pd.read_parquet, "tsv": pd.read_table}
    assert list(readers.get(ending, pd.read_csv)(tmp_path / f"out.{ending}")) == list(table)


def test_text_never_becomes_a_formula(tmp_path):
    table = pd.DataFrame({"=name": ["=1+1", "#REF!"], "=a": [nan, 2]})
    path = in_form(table, "parquet", tmp_path)
    sheet = openpyxl.load_workbook(written(path, "xlsx", 12)).active
    assert list(sheet.values) == [("=name", "=a"), ("=1+1", 12), ("#REF!", 2)]
    assert {cell.data_type for cell in (*sheet["A"], sheet["B1"])} == {"s"}
    assert written(path, "csv", 12).read_text().splitlines()[1] == '"\'=1+1",12'
    same(read(tmp_path / "out.csv"), [[12], [2]])


@pytest.mark.parametrize("ending", ["tsv", "xlsx", "parquet"])
@pytest.mark.parametrize("dtype", [bool, np.float32], ids=["outliers", "numbers"])
def test_a_view_is_exported_with_its_labels(tmp_path, ending, dtype):
    days = pd.date_range("2020", periods=3, freq="h", tz="UTC", name="when")
    matrix = np.array([[0.5, 0], [0, 2], [3, 1]], dtype)
    layout = open_source(pd.DataFrame(matrix, days, ["a", "b"])).layout
    writers.write(da.from_array(matrix, 2), layout, path := tmp_path / f"out.{ending}", name="view")
    table = restored(open_source(path))
    same(table, matrix)
    assert (list(table.index), table.index.name, list(table)) == (list(days), "when", ["a", "b"])


def test_what_a_sheet_cannot_hold_is_refused(tmp_path):
    source = open_source(np.ones((2, 2**14 + 1)))
    with pytest.raises(InputError, match="write CSV or Parquet"):
        writers.write_like(source, source.lazy()[0], tmp_path / "out.xlsx")


def refilled(tmp_path, text, number, ending="csv", **options):
    (path := tmp_path / "in.csv").write_text(text)
    warned = write_filled(path, out := tmp_path / f"out.{ending}", number, **options)
    return out, warned


@pytest.mark.parametrize(
    ("observed", "number", "bounds", "text"),
    [
        ("10.5 9.25", 7.126, None, "7.13"),
        ("10.5 9.25", -0.001, None, "0"),
        ("9.51 9.25", 10.234, None, "10.23"),
        ("230 196", 186.73, None, "187"),
        ("1 5", 3.4159, None, "3.42"),
        ("1.23e-7 4.56", 2.3456e-5, None, "2.35e-05"),
        ("0.1234567890123456 1", 1 / 3, None, "0.3333333333333333"),
        ("10.5 9.25", 0.004, (0.004, None), "0.01"),
        ("10.5 9.25", 0.004, (0.003, 0.005), "0.004"),
    ],
)
def test_a_filled_number_has_its_columns_precision(tmp_path, observed, number, bounds, text):
    table = "n,a\np,{}\nq,{}\nr,".format(*observed.split())
    assert refilled(tmp_path, table, number, bounds=bounds)[0].read_text() == table + text


def test_between_semicolons_a_fill_has_a_decimal_comma(tmp_path):
    out, _ = refilled(tmp_path, "Ort;a;b\np;1;\nq;3;4\n", 2.5)
    assert out.read_text() == "Ort;a;b\np;1;2,5\nq;3;4\n"


def test_tsv_becomes_csv_with_each_cells_text(tmp_path):
    (path := tmp_path / "in.tsv").write_text("n\ta\tb\np, q\t1.50\t\n# so, far\nr\t007\t4.5\n")
    write_filled(path, out := tmp_path / "out.csv", 2.5)
    assert out.read_text() == 'n,a,b\n"p, q",1.50,2.5\n# so, far\nr,007,4.5\n'


def test_a_title_that_another_format_cannot_keep_is_named(tmp_path):
    assert "title" in refilled(tmp_path, "Readings\nn,a\np,1\nq,\n", 2, "parquet")[1]


def test_a_filled_label_stays_text(tmp_path):
    text = "n,a\n=1+1,1\n,2\nNA,3\nnone,4\n"
    assert refilled(tmp_path, text, 0)[0].read_text().split()[2:] == [
        '"\'=1+1",2',
        '"\'=1+1",3',
        "none,4",
    ]
    write_filled(tmp_path / "in.csv", book := tmp_path / "book.xlsx")
    (draft := openpyxl.load_workbook(book)).active["A3"] = None
    draft.save(book)
    write_filled(book, out := tmp_path / "out.xlsx")
    cell = openpyxl.load_workbook(out).active["A3"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


def test_an_integer_column_of_parquet_does_not_wrap_round(tmp_path):
    pd.DataFrame({"a": pd.array([1, None], "UInt8")}).to_parquet(path := tmp_path / "in.parquet")
    write_filled(path, out := tmp_path / "out.parquet", -3)
    assert pd.read_parquet(out)["a"].tolist() == [1, 0]


def test_a_sheet_as_other_programs_write_it(tmp_path):
    """With a prefix, cells that do not say where they are, an absent row and a shared formula."""
    rows = (
        "<x:row><x:c><x:v>1.5</x:v></x:c><x:c><x:v>7</x:v></x:c></x:row>"
        '<x:row r="3"><x:c r="A3"/><x:c r="B3" t="e"><x:f t="shared" ref="B3:B4" si="0">A3*2</x:f>'
        '<x:v>#N/A</x:v></x:c></x:row><x:row r="4"><x:c r="A4"><x:v>4</x:v></x:c>'
        '<x:c r="B4"><x:f t="shared" si="0"/><x:v>8</x:v></x:c></x:row>'
    )
    space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    sheet = f'<x:worksheet xmlns:x="{space}"><x:sheetData>{rows}</x:sheetData></x:worksheet>'
    openpyxl.Workbook().save(tmp_path / "draft.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "draft.xlsx") as draft,
        zipfile.ZipFile(path := tmp_path / "in.xlsx", "w") as saved,
    ):
        for name in draft.namelist():
            own = re.sub(rb"<calcPr[^>]*>", b"", draft.read(name))
            saved.writestr(name, sheet if name.endswith("sheet1.xml") else own)
        saved.writestr("xl/calcChain.xml", "<calcChain/>")
    out = tmp_path / "out.xlsx"
    assert "totals from before the fill" in write_filled(path, out, 2.5)
    rows = [(1.5, 7), (2.5, 2.5), (2.5, 2.5), (4, "=A4*2")]
    assert list(openpyxl.load_workbook(out).active.values) == rows
    assert openpyxl.load_workbook(out, data_only=True).active["B4"].value == 8
    with zipfile.ZipFile(out) as book:
        assert b'fullCalcOnLoad="1"' in book.read("xl/workbook.xml")
        assert "xl/calcChain.xml" not in book.namelist()


@pytest.mark.parametrize("form", FORMS)
def test_the_kinds_of_columns_and_the_gaps_among_labels(tmp_path, form):
    table = pd.DataFrame(
        {
            "kind": ["a", None, "none"],
            "x": [1.5, 2, nan],
            "n": pd.array([1, None, 3], "Int64"),
            "flag": [True, None, False],
        }
    )
    layout = open_source(in_form(table, form, tmp_path)).layout
    assert column_kinds(layout) == ("real", "whole", "boolean")
    assert label_gaps(layout.coords["row"]).tolist() == [False, True, False]


def test_a_list_with_none_is_a_series():
    assert distl1.fill([1.0, None, 3.0]).round(6).tolist() == [1, 2, 3]


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_long_integers_stay_apart_or_are_named(tmp_path, form):
    accounts = pd.array([10**17 + 1, 10**17 + 3, None], "Int64")
    path = in_form(pd.DataFrame({"account": accounts, "x": [1.5, nan, 2]}), form, tmp_path)
    source = open_source(path)
    frame = own_kind.like(path, source, filled(source, 7))
    assert frame.to_dict("list") == {"account": [*accounts[:2], 7], "x": [1.5, 7, 2]}
    assert "long integers in 'account'" in write_filled(path, tmp_path / "out.npy")


def test_periods_leave_parquet_by_their_names(tmp_path):
    table = pd.DataFrame({"quarter": pd.period_range("2020", periods=2, freq="Q"), "x": [1.5, nan]})
    write_filled(in_form(table, "parquet", tmp_path), out := tmp_path / "out.csv", 2.5)
    assert pd.read_csv(out).to_numpy().tolist() == [["2020Q1", 1.5], ["2020Q2", 2.5]]
