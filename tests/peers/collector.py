"""An OTLP collector on loopback, over HTTP and gRPC, that decodes with the official protobuf classes.

Prints its two ports, then a line of JSON per request, until its standard input closes.
With the files of a certificate and a key as arguments, both ports speak TLS.
"""

import base64
import gzip
import http.server
import json
import pathlib
import ssl
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
from google.protobuf import json_format
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2 as metrics
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2_grpc as metrics_grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as traces
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2_grpc as traces_grpc

REQUESTS = {"/v1/traces": traces.ExportTraceServiceRequest, "/v1/metrics": metrics.ExportMetricsServiceRequest}
printing = threading.Lock()


def plain(value, key=None):
    """Rewrites protobuf's JSON so that ids are in hex and attributes are an object."""
    if key in ("traceId", "spanId", "parentSpanId"):
        return base64.b64decode(value).hex()
    if key == "attributes":
        return {pair["key"]: next(iter(pair["value"].values())) for pair in value}
    if isinstance(value, dict):
        return {name: plain(inner, name) for name, inner in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    return value


def show(request, headers):
    """Prints a request and its headers as one line of JSON."""
    fields = plain(json_format.MessageToDict(request))
    with printing:
        print(json.dumps({"headers": dict(headers), **fields}), flush=True)


class Http(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        if self.headers["content-encoding"] == "gzip":
            body = gzip.decompress(body)
        show(REQUESTS[self.path].FromString(body), self.headers.items())
        self.send_response(200)
        self.send_header("content-length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


class Grpc:
    def __init__(self, response):
        self.response = response

    def Export(self, request, context):
        show(request, context.invocation_metadata())
        return self.response()


web = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Http)
rpc = grpc.server(ThreadPoolExecutor(2))
traces_grpc.add_TraceServiceServicer_to_server(Grpc(traces.ExportTraceServiceResponse), rpc)
metrics_grpc.add_MetricsServiceServicer_to_server(Grpc(metrics.ExportMetricsServiceResponse), rpc)
if sys.argv[1:]:
    certificate, key = map(pathlib.Path, sys.argv[1:])
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    web.socket = tls.wrap_socket(web.socket, server_side=True)
    credentials = grpc.ssl_server_credentials([(key.read_bytes(), certificate.read_bytes())])
    rpc_port = rpc.add_secure_port("127.0.0.1:0", credentials)
else:
    rpc_port = rpc.add_insecure_port("127.0.0.1:0")
rpc.start()
threading.Thread(target=web.serve_forever, daemon=True).start()
print(json.dumps({"http": web.server_port, "grpc": rpc_port}), flush=True)
sys.stdin.read()
rpc.stop(0)
