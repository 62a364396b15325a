# Every key of outboxd.yaml, with its default. This file is compiled in as the source of the defaults.
# ${NAME} and ${NAME:-default} read the environment; $${ is a literal ${.

database:
  url: ${DATABASE_URL}
  # A direct connection for LISTEN, when url is a pooler.
  # listen_url: postgres://...
  # PgBouncer is noticed by itself. true treats url as a pooler in transaction mode, whatever it seems to be.
  pooled: false

worker:
  # A dead worker's dispatches are taken back within this time. A live one renews its leases.
  lease: 30s
  # How often an idle worker looks for work that no notification announced.
  poll_interval: 5s
  # The most time between SIGTERM and exit.
  shutdown_grace: 25s

http:
  # Where to serve the API, the console, probes and metrics, such as 127.0.0.1:8080. Empty: nowhere.
  listen: ""
  # With none, the API refuses everything. Each is {token: "${TOKEN}", role: admin, publish or read}, and may have a
  # tenant, and a name for the audit trail.
  tokens: []
  # For the console's links, such as https://jaeger.example.com/trace/{trace_id}.
  trace_url: ""

network:
  # Ranges that endpoints made through the API may reach, beside the public internet.
  allow_private: []

# Exporters are set up by the standard OTEL_* variables.
telemetry:
  # An attempt's span is a child of the publisher's; or link: it starts a trace that links to the publisher's.
  attempt_span: child

# Attempts in flight, per worker. These three pools always exist; add your own.
pools:
  events_inbound: {concurrency: 1024}
  events_change: {concurrency: 1024}
  events_outbound: {concurrency: 1024}

# After failed attempt n, wait initial * multiplier^(n-1), give or take jitter, and never more than max.
retry: {max_attempts: 10, initial: 5s, multiplier: 4, max: 24h, jitter: 0.2}

# Dispatches per event. Past it, those of the newest subscriptions are held, not dropped.
max_fanout: 8

# Wake workers with NOTIFY. Turn it off if you publish in two-phase transactions.
notify: true

# How long sent and cancelled dispatches are kept. Events, and dead and held dispatches, stay.
retention: 7d

# What publish holds every event to, once it is applied. Event types are declared in events/*.yaml.
ledger:
  require_declared: false
  require_tenant: false
  # Keys that no payload or metadata may hold, at any depth and in any case, such as [password].
  forbidden_keys: []
  # How long an idempotency_key is remembered; 24h or more.
  idempotency_window: 24h
  # A flow's or a task's dispatch is held if its event has more causes than this behind it, as in a loop.
  max_causation_depth: 12

# In the examples below, a value is the default, unless its line is marked "required" or commented out twice.
endpoints: {}
#  billing:
#    url: https://billing.example.com/hooks   # required; may hold a user name and password
#    secret: ${BILLING_SECRET}                # required; whsec_..., or a list while rotating
#    timeout: 15s                             # the whole request
#    format: standard                         # or cloudevents
#    headers: {}
#    # ca_file: ca.pem                        # trusted in place of the system's authorities
#    concurrency: 64                          # per worker; this key and those below fit any destination
#    # fleet_concurrency: 100                 # across all workers
#    # rate: 50/s                             # across all workers
#    breaker: {failures: 20, probe_interval: 10s}    # or false
#    retry: {}                                # any keys of retry

# The SMTP relay. It also takes the keys that fit any destination, with a concurrency of 8.
email: {}
#  host: smtp.example.com                     # without it, only `outboxd dev` takes mail
#  tls: implicit                              # or starttls, or none
#  port: 465                                  # 587 with starttls, 25 with none
#  from: Shop <shop@example.com>              # required with a host
#  # username: shop
#  # password: ${SMTP_PASSWORD}
#  # ca_file: ca.pem
#  timeout: 60s                               # one whole attempt
#  events: false                              # true publishes email.sent and email.failed

# Each also takes a timeout (15s), and the keys that fit any destination.
connectors: {}
#  stream: {kind: redis, url: "redis://127.0.0.1", stream: orders}
#  bus: {kind: nats, url: "nats://127.0.0.1", subject: "shop.{{ event.event_type }}"}
#  queue: {kind: amqp, url: "amqp://127.0.0.1", exchange: shop}
#  report: {kind: postgres, url: "postgres://127.0.0.1/report", table: orders, key: [id]}
#  crm: {kind: http, url: "https://crm.example.com", method: PUT, path: "/orders/{{ event.aggregate_id }}"}
#  # log: {kind: kafka, brokers: "127.0.0.1:9092", topic: orders}

# Senders of inbound webhooks, each at POST /in/NAME.
sources: {}
#  github:
#    scheme: github                           # required; or stripe, or standard
#    secret: ${GITHUB_SECRET}                 # required; a list while rotating
#    redact: []                               # keys to blank, beside password, client_secret and the like
#    tolerance: 5m                            # of a signed timestamp
#    # tenant: acme

# Limits for tasks, which are handlers written in Rust.
tasks: {}
#  reindex: {concurrency: 64, timeout: 1h}

subscriptions: []
#  - name: big-orders                         # required
#    events: order.*                          # required; a glob or a list of them
#    webhook: billing                         # required; or connector: NAME, flow: NAME, task: NAME or email: {...}
#    enabled: true
#    # tenant: acme                           # only this tenant's events
#    # filter: $.total_cents > 1000           # PostgreSQL jsonpath over the payload
#    # map: {id: "{{ event.aggregate_id }}"}  # the JSON to send in place of the payload
#    delay: 0s
#    ordered: false                           # true: one at a time per aggregate, in aggregate_seq order
#    on_dead: block                           # or skip: a dead row does not hold up its key
#    dedupe: false                            # true: act once per payload.idempotency_key
#    retry: {}                                # any keys of retry
#    # pool: bulk                             # one of your own; or direction: inbound, change or outbound
