"""Prints the attributes and data that the cloudevents package reads from a request."""

import json
import sys

from cloudevents.core.bindings.http import HTTPMessage, from_http_event

request = json.load(sys.stdin)
event = from_http_event(HTTPMessage(headers=request["headers"], body=request["body"].encode()))
json.dump({**event.get_attributes(), "data": event.get_data()}, sys.stdout, default=str)
