# `outboxd dev` runs this example when there is no outboxd.yaml. It starts a receiver for the webhooks, and sets
# SHOP_URL and SHOP_SECRET itself.

endpoints:
  shop-warehouse:
    url: ${SHOP_URL}/warehouse
    secret: ${SHOP_SECRET}
  shop-billing:
    url: ${SHOP_URL}/billing
    secret: ${SHOP_SECRET}
    retry: {initial: 1s}

# There is no `host` here, so `outboxd dev` prints each mail and sends nothing.
email:
  from: Shop <shop@example.com>

subscriptions:
  - name: shop-all-orders
    events: order.*
    webhook: shop-warehouse

  - name: shop-big-orders
    events: order.created
    filter: $.total_cents > 10000
    map: {order: "{{ event.aggregate_id }}", total_cents: "{{ payload.total_cents }}"}
    webhook: shop-billing

  - name: shop-receipts
    events: order.created
    filter: exists($.email)
    email:
      to: "{{ payload.email }}"
      subject: Your receipt for order {{ event.aggregate_id }}
      text: Thank you for buying our {{ payload.item | default("goods") }}.
      html: <p>Thank you for buying our <b>{{ payload.item | default("goods") }}</b>.</p>

  - name: shop-refunds
    events: refund.requested
    flow: shop-refund     # this flow is defined in flows/refund.yaml
