"""Excel workbooks."""

import io

import pandas as pd

from unpaired._advice import Option, advice
from unpaired._errors import InputError
from unpaired.reading.containers.header import find_header
from unpaired.reading.names import is_known
from unpaired.reading.sheet import HEAD, Parsing, Sheet, choose


def read_workbook(data: bytes, parsing: Parsing) -> Sheet:
    """The one sheet of an xlsx file that holds points, or the one that was asked for."""
    import openpyxl  # it parses through defusedxml, which refuses entities

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    headers, failure = {}, InputError("it has no sheet of cells. Save the points as a table.")
    for page in book.worksheets:
        page.reset_dimensions()
        try:
            top = list(page.iter_rows(max_row=HEAD, values_only=True))
            width = max(map(len, top), default=0)
            headers[page.title] = find_header([(*row, *[None] * (width - len(row))) for row in top])
        except InputError as error:
            failure = error
    if not headers:
        raise failure
    likely = [title for title, header in headers.items() if sum(map(is_known, header.names)) > 1]
    title = choose(
        likely if likely and parsing.sheet is None else list(headers),
        parsing.sheet,
        "sheets with points",
    )
    header = headers[title]
    rows = book[title].iter_rows(
        min_row=header.start + 1, max_col=len(header.names), values_only=True
    )
    cells = pd.DataFrame(list(rows), columns=header.names)
    cells.index += header.start + 1
    other = advice(f"The sheet {title!r} is read. For another, give ", Option("sheet"), ".")
    notes = header.notes + [other] * (len(book.worksheets) > 1)
    return Sheet(cells, "xlsx", header.named, parsing.decimal, header.units, notes=notes)
