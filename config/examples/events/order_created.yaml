type: order.created
version: 1
direction: change
aggregate_type: order
description: A customer has placed an order.
payload:
  type: object
  required: [total_cents]
  properties:
    total_cents: {type: integer, minimum: 0}
    email: {type: string, format: email, description: Where the receipt goes.}
    item: {type: string}
