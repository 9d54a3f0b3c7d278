# Bronze keeps every order event, silver the newest state of each order, and gold the revenue by day.
#
#   alluvium run
#   alluvium query "SELECT * FROM revenue_gold ORDER BY day"
#   cp later/* landing/ && alluvium run
datasets:
  orders_bronze:
    source: { files: landing, metadata: true }
    table: { path: lake/orders_bronze }

  orders_silver:
    source:
      delta: lake/orders_bronze
      types: { amount: "decimal(10,2)", ordered_at: timestamp, updated_at: timestamp }
    derive: { day: "CAST(ordered_at AS DATE)" }
    expect:
      - { name: positive, check: "amount > 0", else: reject }
      - { name: has_customer, check: "customer IS NOT NULL", else: warn }
    table:
      path: lake/orders_silver
      mode: upsert
      keys: [order_id]
      order_by: [updated_at]
      delete_when: "status = 'cancelled'"
      partition_by: [day]

  revenue_gold:
    source:
      sql: SELECT day, count(*) AS orders, sum(amount) AS revenue FROM orders_silver GROUP BY day
    table: { path: lake/revenue_gold, mode: replace }
