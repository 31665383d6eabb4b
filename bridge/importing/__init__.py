"""Other people's lists of values, as points files.

`formats` tells an export from a vendor's table. A table passes three stages. `layout` and `columns` find its rows and
what each column holds. The `row_` modules read each row's cells. `audit` compares the points with each other.

Any stage may add a `Question`, which is plain data. The caller asks it, and runs the import again with the `Answers`.
"""
