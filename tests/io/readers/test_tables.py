"""One table reads alike from CSV, Excel, Parquet, pandas and polars."""

import datetime
import decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

from distl1.core.errors import InputError, InputWarning
from distl1.io.readers import open_source
from distl1.io.readers.tables import assembly
from tests.sources import numbers, read, restored, same, values
from tests.table_forms import FORMS, in_form

pytestmark = [
    pytest.mark.filterwarnings("error::distl1.core.errors.InputWarning"),
    pytest.mark.filterwarnings("ignore:.*(holds? text, so|as a second header)"),
]
nan = np.nan
DAYS = pd.date_range("2020-01-30", periods=3)
MATRIX = [[1.5, 4, 1], [nan, 5, 0], [-2.25, nan, 1]]
TABLE = pd.DataFrame(
    {
        "sample_id": [11, 12, 13],
        "day": DAYS,
        "x": [1.5, nan, -2.25],
        "kind": pd.Categorical(["a", "b", "a"]),
        "n": pd.array([4, 5, None], "Int64"),
        "note": ["é", None, "z, y"],
        "ok": [True, False, True],
    }
)


@pytest.fixture(params=FORMS)
def opened(request, tmp_path):
    def opened(table, **options):
        return open_source(in_form(pd.DataFrame(table), request.param, tmp_path), **options)

    return opened


def dates_of(source, dim):
    layout = source.layout
    assert layout.time_dim and (np.diff(layout.positions(dim)) > 0).all()
    return layout.coords[layout.time_coordinate(dim)].values


def test_the_same_matrix_and_labels_from_every_form(opened):
    levels = [[11, 12, 13], list(DAYS.as_unit("us")), ["a", "b", "a"], ["é", "", "z, y"]]
    index = pd.MultiIndex.from_arrays(levels, names=["sample_id", "day", "kind", "note"])
    expected = pd.DataFrame(MATRIX, index, ["x", "n", "ok"], float)
    pd.testing.assert_frame_equal(restored(opened(TABLE)), expected)


@pytest.mark.parametrize(
    "days", [DAYS, DAYS.date, DAYS.strftime("%Y-%m-%d")], ids=["times", "dates", "text"]
)
def test_dates_label_the_rows_as_dates(opened, days):
    same(dates_of(opened({"x": [1, 5, 2], "when": days}), "row"), DAYS)


def test_dates_name_the_columns_as_dates(opened):
    table = {"site": ["p", "q"]} | {day: [1.5, 2] for day in DAYS.strftime("%Y-%m-%d")}
    same(dates_of(opened(table), "column"), DAYS)


@pytest.mark.parametrize("form", ["csv", "parquet", "pandas"])
@pytest.mark.parametrize(
    "index",
    [
        DAYS + pd.Timedelta("90s"),
        DAYS.tz_localize("Asia/Tokyo"),
        pd.period_range("2020", "2020-03", freq="M"),
    ],
    ids=["times", "zone", "months"],
)
def test_an_index_of_times_stays_one(tmp_path, form, index):
    frame = pd.DataFrame(numbers(3, 2) / 8, index, ["a", "b"])
    path = tmp_path / "table"
    frame.to_csv(path) if form == "csv" else frame.to_parquet(path)
    source = open_source(frame if form == "pandas" else path)
    assert len(dates_of(source, "row")) == 3 and list(restored(source).index) == list(index)


def test_dates_that_pandas_holds_as_text_come_back_as_text():
    days = list(DAYS.strftime("%Y-%m-%d"))
    source = open_source(frame := pd.DataFrame(numbers(3, 3), days, days))
    same(dates_of(source, "row"), DAYS)
    pd.testing.assert_frame_equal(restored(source), frame)


@pytest.mark.parametrize(
    "labels", [["01/02/2024", "02/02/2024"], ["2010-11", "2011-12"], ["2020-13-01", "2020-01-01"]]
)
def test_what_may_be_no_date_stays_text(opened, labels):
    assert opened({"when": labels, "x": [1.5, 2]}).layout.line_labels("row") == labels


def test_a_word_for_a_gap_is_refused_until_it_is_named(opened):
    table = {
        "state": ["ND", "SD", "MN", "IA"],
        "lead": ["ND", "ND", "0.4", "nd"],
        "zinc": [1.5, -9, 3, 2],
    }
    with pytest.raises(InputError, match=r"'lead'.*missing='ND'"):
        opened(table)
    source = opened(table, missing=["ND", -9])
    same(values(source), [[nan, 1.5], [nan, nan], [0.4, 3], [nan, 2]])
    assert source.layout.line_labels("row") == table["state"]


@pytest.mark.parametrize(
    ("cells", "word"),
    [
        (["1.5", "2.5", "BDL", "3"], "BDL"),
        (["<0.1", "<0.2", "<0.1", "3"], "<0.1"),
        (["5%", "5%", "7%", "8%"], "5%"),
        (["ND"] * 400 + ["0.4"], "ND"),
    ],
    ids=["few words", "limits", "percentages", "late number"],
)
def test_numbers_never_vanish_into_the_labels(opened, cells, word):
    table = {"x": np.arange(len(cells)) / 8, "lead": cells}
    with pytest.raises(InputError, match=f"(?=.*{word})(?=.*label_columns)"):
        opened(table)
    assert opened(table, label_columns="lead").layout.line_labels("row") == cells


@pytest.mark.parametrize("order", [1, -1], ids=["first", "last"])
def test_names_with_a_number_among_them_are_labels_with_a_warning(opened, order):
    table = [("model", ["Panda", "500", "Punto", "Tipo"]), ("price", [9.5, 11, 12, 14])]
    with pytest.warns(InputWarning, match="'model' holds mostly words.*'500'"):
        source = opened(dict(table[::order]))
    assert source.shape == (4, 1) and source.layout.line_labels("row") == table[0][1]


def test_the_user_says_which_columns_are_labels(opened):
    table = {"id": [5, 3], "x": [1.5, 2], "year": [2020, 2021]}
    same(values(opened(table, label_columns="year")), [[1.5], [2]])
    same(values(opened(table, row_labels=False, label_columns=1)), [[5, 2020], [3, 2021]])
    with pytest.raises(InputError, match=r"no column 'yr'.*'year'"):
        opened(table, label_columns=["yr"])


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize("second", [[1, 2], ["x", "y"]], ids=["numbered", "named"])
@pytest.mark.parametrize(
    "index",
    [pd.RangeIndex(6), pd.Index(list("pqrstu")), pd.Index(list("pqrstu"), name="gene")],
    ids=["counted", "labelled", "named index"],
)
def test_a_header_of_two_rows(tmp_path, ending, second, index):
    header = pd.MultiIndex.from_product([["A", "B"], second], names=["site", "rep"])
    frame = pd.DataFrame(numbers(6, 4) / 4, index, header)
    path = tmp_path / f"table.{ending}"
    frame.to_csv(path) if ending == "csv" else frame.to_excel(path)
    pd.testing.assert_frame_equal(restored(open_source(path)), frame, check_index_type=False)


def test_a_text_column_below_two_levels_of_names():
    header = pd.MultiIndex.from_tuples([("site", ""), ("A", "x"), ("A", "y")])
    table = restored(open_source(pd.DataFrame([["p", 1.5, 2]], columns=header)))
    assert (table.index.name, list(table.index), list(table)) == ("site", ["p"], list(header[1:]))


def test_numbers_as_objects_or_as_text():
    objects = [decimal.Decimal("1.5"), None, 3]
    same(
        read(pd.DataFrame({"a": objects, "b": [True, None, False]})), [[1.5, 1], [nan, nan], [3, 0]]
    )
    with pytest.warns(InputWarning, match="'zip' is text"):
        same(read(pl.DataFrame({"zip": ["02134", "10001"]}).lazy()), [[2134], [10001]])
    for frame, cause in (
        (pd.DataFrame({"a": [1j]}), "complex"),
        (pd.DataFrame({"when": [datetime.date.min]}), "no numbers besides"),
    ):
        with pytest.raises(InputError, match=cause):
            read(frame)


def test_a_frame_of_one_type_is_not_copied():
    frame = pd.DataFrame(numbers(4, 3, dtype=np.float32))
    assert np.shares_memory(open_source(frame).values.array, frame.to_numpy())


def test_a_large_parquet_file_goes_to_a_temporary_one(tmp_path, monkeypatch):
    monkeypatch.setattr(assembly, "BYTES_IN_MEMORY", 2000)
    frame = pd.DataFrame(numbers(100, 7), pd.RangeIndex(1900, 2000, name="year"), list("abcdefg"))
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=30)
    source = open_source(tmp_path / "t.parquet")
    assert source.access == "driver"
    pd.testing.assert_frame_equal(restored(source), frame)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_the_sheet_with_the_numbers_is_found_or_asked_for(tmp_path):
    data = [["Readings"], [], [None, "site", "a", "b"], [None, "p", 1.5, 2], [None, "q", None, 4]]
    path = workbook(tmp_path / "one.xlsx", Notes=[["by", "the lab"]], Data=data, Empty=[])
    same(read(path), [[1.5, 2], [nan, 4]])
    path = workbook(tmp_path / "two.xlsx", May=data, June=[[7, 5], [6, 9]])
    with pytest.raises(InputError, match=r"`variable`: May .*June"):
        read(path)
    same(read(path, variable="June"), [[7, 5], [6, 9]])


@pytest.mark.parametrize("cell", ["#DIV/0!", "=A2*2"], ids=["error", "formula without a result"])
def test_a_cell_without_a_value_is_no_silent_gap(tmp_path, cell):
    path = workbook(tmp_path / "t.xlsx", Data=[["a", "b"], [1, 2], [3, cell], [5, 6]])
    with pytest.raises(InputError, match=f"line 3: '{cell[:3]}"):
        read(path)


RATINGS = {
    "userId": [1, 1, 2, 2],
    "movie": ["Up", "Big", "Up", "Jaws"],
    "rating": [4, 0, 3, 1],
    "timestamp": [1503, 1747, 1524, 1815],
}
LONG = ("userId", "movie", "rating")


def test_a_long_table_is_pointed_out_and_read_on_request(opened):
    with pytest.warns(InputWarning, match=r"long=\('userId', 'movie', 'rating'"):
        opened(RATINGS)
    expected = pd.DataFrame(RATINGS).pivot(index="userId", columns="movie", values="rating")
    pd.testing.assert_frame_equal(restored(opened(RATINGS, long=LONG)), expected)
    same(values(opened(RATINGS, long=(0, 1, 2), absent="zero")), expected.fillna(0))


def test_a_repeated_pair_gets_the_median_of_its_values(opened):
    table = {"t": DAYS[[0, 0, 0, 0, 1, 1, 2]], "s": list("aaaabbb"), "v": [1, 9, 2, -1, 4, 5, nan]}
    with pytest.warns(InputWarning, match="2 pairs occur more than once"):
        source = opened(table, long=["t", "s", "v"], missing=-1, absent="zero")
    same(values(source), [[2, 0], [0, 4.5], [0, nan]])
    same(dates_of(source, "row"), DAYS[:3])


def test_a_long_table_without_a_header(tmp_path):
    lines = [(10 + i // 4, 7 * (i % 4), i % 5 + 0.5) for i in range(16)]
    (path := tmp_path / "ratings.txt").write_text("".join("{} {} {}\n".format(*x) for x in lines))
    with pytest.warns(InputWarning, match=r"long=\(0, 1, 2"):
        read(path)
    same(read(path, long=(0, 1, 2)), np.reshape([value for *_, value in lines], (4, 4)))


@pytest.mark.parametrize(
    ("change", "long", "cause"),
    [
        ({}, ("userId", "film", "rating"), "no column 'film'"),
        ({}, ("userId", "userId", "rating"), "three different"),
        ({}, ("userId", "rating", "movie"), "'Up'"),
        ({"movie": ["Up", None, "Up", "Jaws"]}, LONG, "entry 2 .* its column"),
    ],
    ids=["unknown column", "column twice", "words for values", "blank key"],
)
def test_a_faulty_long_table_is_refused(opened, change, long, cause):
    with pytest.raises(InputError, match=cause):
        opened(RATINGS | change, long=long)


def test_long_is_refused_for_an_array():
    with pytest.raises(InputError, match="long applies to a table"):
        read(np.ones((4, 3)), long=(0, 1, 2))


def test_the_cars_of_top_gear(real_data):
    path = real_data / "tables" / "topgear.csv"
    frame = pd.read_csv(path)
    for table in (path, frame):
        with pytest.warns(InputWarning, match="'Model' holds mostly words"):
            same(read(table), frame.select_dtypes("number"))
