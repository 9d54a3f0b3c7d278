import alluvium


@alluvium.rows
def transform(row: alluvium.Row) -> alluvium.Row:
    if row["name"] is not None:
        row["name"] = row["name"].upper()
    return row
