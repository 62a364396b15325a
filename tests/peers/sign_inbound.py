"""Gives the headers with which a sender would post a body, made by its own package where it has one."""

import hashlib
import hmac
import json
import sys
import time
from datetime import UTC, datetime

import stripe
from standardwebhooks.webhooks import Webhook


def headers(scheme, secret, body, id, age):
    now = int(time.time()) - age
    if scheme == "stripe":
        signature = stripe.WebhookSignature._compute_signature(f"{now}.{body}", secret)
        header = f"t={now},v1={'0' * 64},v1={signature},v0=old"
        stripe.WebhookSignature.verify_header(body, header, secret)
        return {"stripe-signature": header}
    if scheme == "standard":
        signature = Webhook(secret).sign(id, datetime.fromtimestamp(now, UTC), body)
        return {"webhook-id": id, "webhook-timestamp": str(now), "webhook-signature": signature}
    digest = hmac.new(secret.encode(), body.encode(), hashlib.sha256).hexdigest()
    return {"x-hub-signature-256": f"sha256={digest}", "x-github-delivery": id, "x-github-event": "push"}


json.dump([headers(*request) for request in json.load(sys.stdin)], sys.stdout)
