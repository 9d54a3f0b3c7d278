# `make demo-kafka` starts a broker and a producer, and follows the topic with this.
datasets:
  clicks:
    source:
      kafka:
        brokers: ${KAFKA_BROKERS:-localhost:9092}
        topic: clicks
      types: { at: timestamp }
      metadata: [_kafka_partition, _kafka_offset]
    plugins:
      - use: builtin:mask
        config: { column: email }
    table: { path: lake/clicks }
    batch: { interval: 2s }
