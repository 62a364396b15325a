# The example that `outboxd dev` runs when there is no config. It sets both variables itself.

endpoints:
  shop-warehouse:
    url: ${SHOP_URL}/warehouse
    secret: ${SHOP_SECRET}
  shop-billing:
    url: ${SHOP_URL}/billing
    secret: ${SHOP_SECRET}
    retry: {initial: 1s}

subscriptions:
  - name: shop-all-orders
    events: order.*
    webhook: shop-warehouse

  - name: shop-big-orders
    events: order.created
    filter: $.total_cents > 10000
    map: {order: "{{ event.aggregate_id }}", total_cents: "{{ payload.total_cents }}"}
    webhook: shop-billing
