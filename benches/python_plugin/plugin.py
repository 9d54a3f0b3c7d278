"""Hides all of an email's name but its first letter, as the UDF in peers/with_spark.py does."""

import alluvium


def hide(email: str | None) -> str | None:
    return None if email is None else email[0] + "***" + email[email.index("@") :]


@alluvium.batches
def mask(batch: alluvium.Batch) -> None:
    batch["email"] = map(hide, batch["email"])
