# Every key of outboxd.yaml, with its default. This file is compiled into outboxd, so it is the source of the defaults.
#
# In any value, ${NAME} and ${NAME:-default} read an environment variable. Write $${ for a literal ${.

database:
  url: ${DATABASE_URL}
  # If url is a pooler such as PgBouncer, give a direct connection here, so that workers can use LISTEN.
  # listen_url: postgres://...
  # outboxd notices PgBouncer by itself. Set this to true to treat any url as a pooler in transaction mode.
  pooled: false

worker:
  # If a worker dies, others take its dispatches back within this time. A live worker keeps renewing its leases.
  lease: 30s
  # How often an idle worker looks for work that no notification announced.
  poll_interval: 5s
  # The longest time from SIGTERM to exit.
  shutdown_grace: 25s

http:
  # The address at which a worker serves the API, the console, probes and metrics, such as 127.0.0.1:8080.
  # If it is empty, the worker serves nothing.
  listen: ""
  # Who may use the API. If there are no tokens, the API refuses every request.
  # Each is {token: "${TOKEN}", role: ROLE}, where the role is admin, publish or read.
  # A token may also have a tenant, and a name for the audit trail.
  tokens: []
  # Where the console's links to traces lead, such as https://jaeger.example.com/trace/{trace_id}.
  trace_url: ""

network:
  # Endpoints that are made through the API may reach only the public internet and these address ranges.
  allow_private: []

# The standard OTEL_* environment variables set up the exporters.
telemetry:
  # With child, the span of an attempt is a child of the publisher's span.
  # With link, each attempt starts a trace of its own, which links to the publisher's.
  attempt_span: child

# How many attempts each pool may have in flight on one worker. These three pools always exist, and you can add more.
# The overflow is how many more it may have, so that destinations that hang take no slot from those that answer.
# If you set a pool's concurrency and not its overflow, it has no overflow.
pools:
  events_inbound: {concurrency: 1024, overflow: 4096}
  events_change: {concurrency: 1024, overflow: 4096}
  events_outbound: {concurrency: 1024, overflow: 4096}

# After failed attempt number n, a dispatch waits initial * multiplier^(n-1). The wait is made longer or shorter at
# random, by up to the fraction jitter, and is never more than max.
retry: {max_attempts: 10, initial: 5s, multiplier: 4, max: 24h, jitter: 0.2}

# The most dispatches that are queued for one event. If more subscriptions match, the dispatches of the newest ones
# are held until you retry or cancel them.
max_fanout: 8

# Whether publishing wakes the workers with NOTIFY. Turn it off if you publish in two-phase transactions.
notify: true

# How long sent and cancelled dispatches are kept. Events are not removed, and nor are dead and held dispatches.
retention: 7d

# Rules for every event that is published. They take effect at `outboxd apply`.
ledger:
  # Whether to refuse an event whose type or version is not declared in events/*.yaml.
  require_declared: false
  # Whether to refuse an event that has no tenant.
  require_tenant: false
  # Keys that no payload or metadata may have, at any depth and in any case, such as [password].
  forbidden_keys: []
  # How long an idempotency_key is remembered. It must be at least 24h.
  idempotency_window: 24h
  # If an event has more causes than this behind it, its dispatches to flows and tasks are held. That stops a loop.
  max_causation_depth: 12

# The sections below are empty by default, so each has an example in a comment. In an example, a line that is
# commented out twice is an optional key with no default. Other values are the defaults, except for required keys
# and for names and addresses.

# The receivers of webhooks.
endpoints: {}
#  billing:
#    url: https://billing.example.com/hooks   # required; it may hold a user name and a password
#    secret: ${BILLING_SECRET}                # required; whsec_..., or a list of secrets while you rotate
#    timeout: 15s                             # the time for the whole request
#    format: standard                         # or cloudevents
#    headers: {}
#    # ca_file: ca.pem                        # authorities to trust in place of the system's
#    # The keys from here on are the limits, which every kind of destination takes.
#    concurrency: 64                          # the most attempts in flight on one worker
#    # fleet_concurrency: 100                 # the most attempts in flight on all workers together
#    # rate: 50/s                             # how fast all workers together may start attempts
#    breaker: {failures: 20, probe_interval: 10s}    # false turns the circuit breaker off
#    retry: {}                                # overrides any keys of the top-level retry

# The SMTP server that sends mail. It also takes the limits of any destination, and its default concurrency is 8.
email: {}
#  host: smtp.example.com                     # without a host, only `outboxd dev` takes mail
#  tls: implicit                              # or starttls, or none
#  port: 465                                  # the default is 587 with starttls, and 25 with none
#  from: Shop <shop@example.com>              # required if there is a host
#  # username: shop
#  # password: ${SMTP_PASSWORD}
#  # ca_file: ca.pem
#  timeout: 60s                               # the time for one whole attempt
#  events: false                              # true publishes the events email.sent and email.failed

# Brokers, other databases and REST APIs. Each also takes a timeout (15s) and the limits of any destination.
connectors: {}
#  stream: {kind: redis, url: "redis://127.0.0.1", stream: orders}
#  bus: {kind: nats, url: "nats://127.0.0.1", subject: "shop.{{ event.event_type }}"}
#  queue: {kind: amqp, url: "amqp://127.0.0.1", exchange: shop}
#  report: {kind: postgres, url: "postgres://127.0.0.1/report", table: orders, key: [id]}
#  crm: {kind: http, url: "https://crm.example.com", method: PUT, path: "/orders/{{ event.aggregate_id }}"}
#  # log: {kind: kafka, brokers: "127.0.0.1:9092", topic: orders}   # needs a build with the feature kafka

# The senders of inbound webhooks. Each one posts to /in/NAME.
sources: {}
#  github:
#    scheme: github                           # required; github, stripe or standard
#    secret: ${GITHUB_SECRET}                 # required; a list of secrets while you rotate
#    redact: []                               # keys whose values are not stored, beside password and the like
#    tolerance: 5m                            # how far a signed timestamp may be from now
#    # tenant: acme                           # the tenant of this source's events

# The timeout and the limits of each task. A task is a handler in your own Rust program.
tasks: {}
#  reindex: {concurrency: 64, timeout: 1h}

# Which events go to which destination.
subscriptions: []
#  - name: big-orders                         # required
#    events: order.*                          # required; a glob, or a list of globs
#    webhook: billing                         # required; or connector: NAME, flow: NAME, task: NAME or email: {...}
#    enabled: true                            # false gives new events no dispatch
#    # tenant: acme                           # matches only the events of this tenant
#    # filter: $.total_cents > 1000           # a PostgreSQL jsonpath that tests the payload
#    # map: {id: "{{ event.aggregate_id }}"}  # the JSON to send in place of the payload
#    delay: 0s                                # how long after the publish a dispatch is due
#    ordered: false                           # true sends each aggregate's events one at a time, in order
#    on_dead: block                           # with skip, a dead dispatch does not hold up its aggregate
#    dedupe: false                            # true acts only once for each payload.idempotency_key
#    retry: {}                                # overrides any keys of the destination's retry
#    # pool: bulk                             # a pool of your own; or direction: inbound, change or outbound
