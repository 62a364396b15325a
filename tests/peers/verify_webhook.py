"""Says whether the standardwebhooks package accepts a request."""

import json
import sys

from standardwebhooks.webhooks import Webhook, WebhookVerificationError

request = json.load(sys.stdin)
try:
    Webhook(request["secret"]).verify(request["body"], request["headers"])
    print("true")
except WebhookVerificationError:
    print("false")
