"""Workbooks, as the bytes of their files."""

import io

import openpyxl


def workbook(*rows):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(out)
    return out.getvalue()


def xlsx(pages, merge=(), hide=()):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for name, rows in pages.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cells in merge:
            sheet.merge_cells(cells)
        sheet.sheet_state = "hidden" if name in hide else "visible"
    book.save(out)
    return out.getvalue()
