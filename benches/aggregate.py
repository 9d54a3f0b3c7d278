"""Times a filtered aggregate in DuckDB. Usage: SOURCE, a Delta table or JSON lines."""

import json
import sys
import time
from pathlib import Path

from duck import connect, quoted, scan


def main(source: str) -> None:
    is_table = Path(source).is_dir()
    connection = connect(delta=is_table)
    query = f"""
        SELECT country, count(*), sum(amount::DECIMAL(9, 2))::VARCHAR
        FROM {f"delta_scan({quoted(source)})" if is_table else scan(source)}
        WHERE kind = 'purchase' AND amount > 500
        GROUP BY country ORDER BY country
    """
    started = time.perf_counter()
    answer = connection.execute(query).fetchall()
    print(json.dumps({"seconds": time.perf_counter() - started, "answer": answer}))


if __name__ == "__main__":
    main(sys.argv[1])
