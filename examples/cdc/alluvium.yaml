# Debezium's events, in a folder for each table of a database.
#
#   alluvium run
#   alluvium query "SELECT * FROM shop.customers"
#   alluvium query "SELECT * FROM 'lake/customers_log'"
#   alluvium query "SELECT * FROM customer_history ORDER BY id, effective_from"
datasets:
  shop:
    source: { files: "landing/{table}/", envelope: debezium }
    table:
      path: lake/{table}
      mode: upsert
      keys: [id] # From Kafka, the message key would give them.
      changelog: lake/{table}_log

  customer_history:
    source: { files: landing/customers, envelope: debezium }
    table: { path: lake/customer_history, mode: scd2, keys: [id], track: [city] }
