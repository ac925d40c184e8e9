"""One pandas table in each of the forms that distl1 reads."""

import polars as pl

FORMS = ["csv", "xlsx", "parquet", "pandas", "polars"]


def in_form(table, form, folder):
    path = folder / f"table.{form}"
    if form == "csv":
        table.to_csv(path, index=False)
    elif form == "xlsx":
        table.to_excel(path, index=False)
    elif form == "parquet":
        table.to_parquet(path)
    else:
        return table if form == "pandas" else pl.from_pandas(table)
    return path
