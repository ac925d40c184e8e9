"""Copying a workbook, with the cells that change replaced in the XML of their sheet.

openpyxl would save only what it models: no result of a formula, no chart and no text box. An XML
library would rename the prefixes that `mc:Ignorable` lists, which Excel takes for damage.
"""

import posixpath
import re
import shutil
import zipfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any
from xml.sax.saxutils import escape, unescape

from distl1.core.errors import require
from distl1.io.inputs.tables import ExcelTable
from distl1.io.writers.tables.cells import checked_for_excel, is_gap, number_text, truth_text
from distl1.io.writers.tables.changes import Changes

_BOOK, _BOOK_LINKS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
_TYPES = "[Content_Types].xml"
_WITH_MACROS = "application/vnd.ms-excel.sheet.macroEnabled.main+xml"
_WITHOUT_MACROS = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet.main+xml"
# The children of a workbook that have to come after its calcPr.
_AFTER_CALCULATION = (
    "oleSize|customWorkbookViews|pivotCaches|smartTagPr|smartTagTypes|webPublishing|"
    "fileRecoveryPr|webPublishObjects|extLst"
)


def _element(name: str) -> re.Pattern[str]:
    """Of an element that never holds another of its name."""
    return re.compile(
        rf"""<(?P<prefix>(?:[\w.-]+:)?){name}(?P<attrs>(?:\s+[^\s=>]+\s*=\s*(?:"[^"]*"|'[^']*'))*)"""
        rf"\s*(?:/>|>(?P<content>.*?)</(?P=prefix){name}\s*>)",
        re.DOTALL,
    )


_ROWS, _ROW, _CELL, _FORMULA = map(_element, ("sheetData", "row", "c", "f"))
_LINK = _element("Relationship")


def _attr(element: re.Match[str], name: str) -> str:
    found = re.search(rf"""\s{name}\s*=\s*(["'])(.*?)\1""", element["attrs"], re.DOTALL)
    return unescape(found[2], {"&quot;": '"', "&apos;": "'"}) if found else ""


def _without(attrs: str, names: str) -> str:
    return re.sub(rf"""\s(?:{names})\s*=\s*(?:"[^"]*"|'[^']*')""", "", attrs)


def _read(book: zipfile.ZipFile, name: str) -> str:
    return book.read(name).decode("utf-8", "surrogateescape")


def _sheets(book: zipfile.ZipFile) -> dict[str, str]:
    """Each sheet's member of the archive, by its title."""
    links = {_attr(m, "Id"): _attr(m, "Target") for m in _LINK.finditer(_read(book, _BOOK_LINKS))}
    members = {key: posixpath.normpath(posixpath.join("/xl", to))[1:] for key, to in links.items()}
    sheets = _element("sheet").finditer(_read(book, _BOOK))
    found = {
        re.sub(
            r"&#(x?)(\w+);", lambda m: chr(int(m[2], 16 if m[1] else 10)), _attr(s, "name")
        ): members.get(_attr(s, r"[\w.-]+:id"), "")
        for s in sheets
    }
    return {title: member for title, member in found.items() if member in book.NameToInfo}


def _dependent_sheets(book: zipfile.ZipFile, title: str) -> list[str]:
    """Those with a formula that may read the sheet: by its title, a defined name or a table."""
    names = _element("definedName").finditer(_read(book, _BOOK))
    words = [title, title.replace("'", "''"), *(_attr(name, "name") for name in names)]
    reaches = re.compile(
        "|".join([*map(re.escape, words), r"\[", "INDIRECT", r"\w:[\w ']+!"]), re.I
    )
    return [
        own
        for own, member in _sheets(book).items()
        if any(
            own == title or reaches.search(unescape(formula["content"] or "", {"&apos;": "'"}))
            for rows in _ROWS.finditer(_read(book, member))
            for formula in _FORMULA.finditer(rows[0])
        )
    ]


def losses(table: ExcelTable, copied: bool) -> Iterator[str]:
    with table.open() as stream, zipfile.ZipFile(stream) as book:
        dependent = _dependent_sheets(book, table.sheet)
        if not copied:
            if others := [repr(title) for title in _sheets(book) if title != table.sheet]:
                yield f"the other sheets ({', '.join(others)})"
            if table.sheet in dependent:
                yield "the formulas, whose saved results take their place"
            return
        if dependent:
            yield (
                f"the saved results of the formulas in {', '.join(map(repr, dependent))} up to "
                "date (a spreadsheet program works them out again on opening, but other readers "
                "see totals from before the fill)"
            )
        if table.sheet in dependent:
            yield "a formula in a cell that is filled"
        if _WITH_MACROS in _read(book, _TYPES):
            yield "the macros, which a .xlsx file cannot hold"


def copy(table: ExcelTable, changes: Changes, path: str) -> None:
    with (
        table.open() as stream,
        zipfile.ZipFile(stream) as book,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as out,
    ):
        member = _sheets(book)[table.sheet]
        sheet = _Sheet(_read(book, member), table, changes)
        texts = {name: _read(book, name) for name in (_BOOK, _BOOK_LINKS, _TYPES)}
        texts[member] = sheet.patched()
        if sheet.new and _dependent_sheets(book, table.sheet):
            texts[_BOOK] = _calculated_on_opening(texts[_BOOK])
        # Excel makes a new calcChain, but refuses one that lists a cell without a formula.
        dropped = re.compile("vbaProject" + "|calcChain" * sheet.lost_formulas)
        texts[_TYPES] = texts[_TYPES].replace(_WITH_MACROS, _WITHOUT_MACROS)
        for name, entry in ((_BOOK_LINKS, _LINK), (_TYPES, _element("Override"))):
            texts[name] = entry.sub(lambda m: "" if dropped.search(m[0]) else m[0], texts[name])
        for info in book.infolist():
            new = zipfile.ZipInfo(info.filename, info.date_time)
            new.compress_type, new.file_size = info.compress_type, info.file_size
            if info.filename in texts:
                out.writestr(new, texts[info.filename].encode("utf-8", "surrogateescape"))
            elif not dropped.search(info.filename):
                with book.open(info) as original, out.open(new, "w") as copied:
                    shutil.copyfileobj(original, copied)


def _calculated_on_opening(xml: str) -> str:
    if found := _element("calcPr").search(xml):
        attrs = _without(found["attrs"], "fullCalcOnLoad") + ' fullCalcOnLoad="1"'
        return xml[: found.start("attrs")] + attrs + xml[found.end("attrs") :]
    place = rf"(?=<((?:[\w.-]+:)?)(?:{_AFTER_CALCULATION})\b|</((?:[\w.-]+:)?)workbook\s*>)"
    return re.sub(place, r'<\1\2calcPr fullCalcOnLoad="1"/>', xml, count=1)


class _Sheet:
    def __init__(self, xml: str, table: ExcelTable, changes: Changes) -> None:
        self.xml, self.lost_formulas = xml, False
        self._utils = require("openpyxl.utils", "tables")
        shift = 1 + table.columns[0] - changes.columns[0][0]
        self._truths = {position + shift: text for position, text in table.truths}
        rows = zip(table.lines.tolist(), changes.by_row(len(table.lines)), strict=True)
        # The new values by their row and their column, both counted from 1.
        self.new = {line: {p + shift: v for p, v in new.items()} for line, new in rows if new}
        self._styles: dict[int, Counter[str]] = defaultdict(Counter)
        self._shared: dict[str, Any] = {}  # formulas whose defining cell is replaced
        self._lines = set(table.lines.tolist())

    def patched(self) -> str:
        body = _ROWS.search(self.xml)
        if not (self.new and body):
            return self.xml
        self._prefix = body["prefix"]
        rows, line = dict[int, re.Match[str]](), 0
        for row in _ROW.finditer(body["content"]):
            rows[line := int(_attr(row, "r") or line + 1)] = row
        for line in self._lines & rows.keys():
            for column, cell in self._cells(rows[line]).items():
                if cell["content"]:
                    self._styles[column][_attr(cell, "s")] += 1
        content = "".join(self._row(n, rows.get(n)) for n in sorted(rows.keys() | self.new.keys()))
        return self.xml[: body.start("content")] + content + self.xml[body.end("content") :]

    def _cells(self, row: re.Match[str] | None) -> dict[int, re.Match[str]]:
        """A cell need not say where it is, and then it follows the one before."""
        cells, column = {}, 0
        for cell in _CELL.finditer(row["content"] or "") if row else ():
            letters = _attr(cell, "r").rstrip("0123456789")
            column = self._utils.column_index_from_string(letters) if letters else column + 1
            cells[column] = cell
        return cells

    def _row(self, line: int, row: re.Match[str] | None) -> str:
        new, p = self.new.get(line, {}), self._prefix
        if row and not (new or self._shared):
            return row[0]
        cells, pieces = self._cells(row), []
        for column in sorted(cells.keys() | new.keys()):
            place = f"{self._utils.get_column_letter(column)}{line}"
            if column in new:
                pieces.append(self._cell(place, column, cells.get(column), new[column]))
            else:
                pieces.append(self._with_own_formula(place, cells[column][0]))
        attrs = _without(row["attrs"], "spans") if row else f' r="{line}"'
        rest = _CELL.sub("", row["content"] or "") if row else ""
        return f"<{p}row{attrs}>{''.join(pieces)}{rest}</{p}row>"

    def _cell(self, place: str, column: int, old: re.Match[str] | None, value: Any) -> str:
        p, kept = self._prefix, ""
        if old is None:  # It takes the style that is usual in its column.
            style = max(self._styles[column], key=self._styles[column].__getitem__, default="")
            attrs = f' r="{place}"' + f' s="{style}"' * bool(style)
        else:
            attrs = _without(old["attrs"], "t|vm")
            if (formula := _FORMULA.search(old[0])) and _attr(formula, "t") == "array":
                kept = formula[0]  # It also gives other cells their values.
            elif formula:
                self.lost_formulas = True
                if _attr(formula, "t") == "shared" and formula["content"]:
                    translator = require("openpyxl.formula.translate", "tables").Translator
                    text = unescape(formula["content"], {"&quot;": '"', "&apos;": "'"})
                    self._shared[_attr(formula, "si")] = translator(f"={text}", place)
        if is_gap(value):
            return f"<{p}c{attrs}>{kept}</{p}c>"
        if column in self._truths:  # The reader spells a true boolean as Python does.
            if self._truths[column] in ("True", "False"):
                return f'<{p}c{attrs} t="b">{kept}<{p}v>{value:d}</{p}v></{p}c>'
            value = truth_text(value, self._truths[column])
        if not isinstance(value, str):
            return f"<{p}c{attrs}>{kept}<{p}v>{number_text(value)}</{p}v></{p}c>"
        text = f'<{p}t xml:space="preserve">{escape(checked_for_excel(value))}</{p}t>'
        return f'<{p}c{attrs} t="inlineStr">{kept}<{p}is>{text}</{p}is></{p}c>'

    def _with_own_formula(self, place: str, cell: str) -> str:
        """A cell that shared the formula of a replaced one gets it spelled out."""
        formula = _FORMULA.search(cell) if self._shared else None
        if not (formula and (shared := self._shared.get(_attr(formula, "si")))):
            return cell
        text, p = escape(shared.translate_formula(place)[1:]), self._prefix
        return f"{cell[: formula.start()]}<{p}f>{text}</{p}f>{cell[formula.end() :]}"
