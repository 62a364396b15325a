# From the root of the repository: docker build -f ops/Dockerfile -t outboxd .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY clients clients
COPY config config
COPY examples examples
COPY handlers handlers
COPY migrations migrations
COPY schema schema
COPY src src
COPY tests tests
RUN cargo build --profile dist --locked --features kafka --bin outboxd

FROM debian:bookworm-slim
# The newest authorities are the point, so the version is not pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates libssl3 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin outboxd
COPY --from=build /src/target/dist/outboxd /usr/local/bin/outboxd
USER 10001:10001
# Mount outboxd.yaml here.
WORKDIR /etc/outboxd
ENV OUTBOXD_LISTEN=0.0.0.0:8080 OUTBOXD_LOG_FORMAT=json
EXPOSE 8080
ENTRYPOINT ["outboxd"]
CMD ["run"]
