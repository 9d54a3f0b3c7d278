# yaml-language-server: $schema=alluvium.schema.json
datasets:
  orders:
    source:
      files: landing/orders        # a file, folder or glob of JSON, CSV, Parquet or Arrow
      types:                       # the other columns are inferred
        amount: decimal(10,2)
        ordered_at: timestamp
    plugins:
      - use: builtin:mask          # or your own: alluvium plugin new my-plugin --lang python
        config: { column: email }
    derive:
      day: CAST(ordered_at AS DATE)
    table:
      path: lake/orders
