endpoints:
  sink:
    url: ${SINK_URL}
    secret: ${WEBHOOK_SECRET}
    concurrency: ${CONCURRENCY}
subscriptions:
  - {name: orders, events: order.*, webhook: sink}
