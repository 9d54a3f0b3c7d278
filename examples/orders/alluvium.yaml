# `make demo` copies this folder, adds the built plugins and runs it.
datasets:
  orders:
    source:
      files: landing
      types: { ordered_at: timestamp }
    plugins:
      - use: plugins/order-total.wasm
        config: { free_shipping_from_cents: 5000 }
      - use: builtin:mask
        config: { column: email }
    derive:
      day: CAST(ordered_at AS DATE)
    table:
      path: lake/orders
      partition_by: [day]
