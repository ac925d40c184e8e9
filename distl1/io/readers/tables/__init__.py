"""Tables: columns of numbers make the matrix, and the other columns label its rows.

Delimited text and Excel are grids of cells in which `structure` has to find the table. Frames and
Parquet are typed `columns`. Both end in `assembly`, so one table reads alike from all of them.
"""
