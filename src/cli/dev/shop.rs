//! The example that runs when there is no configuration: a shop, and a receiver for its webhooks.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::bail;
use axum::Router;
use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use outboxd_contract::one_line;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::feed_entry;
use crate::cli::output;
use crate::config::{self, Config};
use crate::policy::sealing;
use crate::store::changes::Action;
use crate::store::definitions::{self, Options};
use crate::store::{self, Session};

const CONFIG: &str = include_str!("../../../config/examples/shop.yaml");
const FLOW: &str = include_str!("../../../config/examples/flows/refund.yaml");
const MAX_BODY: usize = 16 << 20;
const SHOWN_HEADERS: [&str; 3] = ["webhook-id", "webhook-timestamp", "webhook-signature"];

pub(super) struct Shop {
    /// The webhooks' signing secret, which is new for each run.
    secret: String,
    _receiver: AbortOnDropHandle<std::io::Result<()>>,
}

impl Shop {
    /// Starts the receiver, and returns the configuration that sends to it.
    pub(super) async fn open() -> anyhow::Result<(Config, Self)> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let url = format!("http://{}", listener.local_addr()?);
        let secret = format!("whsec_{}", STANDARD.encode(sealing::random_key()));
        let environment = |name: &str| match name {
            "SHOP_URL" => Some(url.clone()),
            "SHOP_SECRET" => Some(secret.clone()),
            _ => config::process_environment(name),
        };
        let config = config::parse_with_flow("shop.yaml", CONFIG, FLOW, &environment)?;

        let routes = Router::new()
            .route("/{endpoint}", post(receive))
            .layer(DefaultBodyLimit::max(MAX_BODY))
            .with_state(Arc::default());
        let receiver = tokio::spawn(axum::serve(listener, routes).into_future());
        let shop = Self {
            secret,
            _receiver: AbortOnDropHandle::new(receiver),
        };
        Ok((config, shop))
    }

    /// Fails if the database has definitions that are not the example's. The example's events could
    /// never be deleted from its ledger, and its real subscriptions would deliver them.
    pub(super) async fn refuse_a_database_in_use(
        session: &mut Session,
        config: &Config,
    ) -> anyhow::Result<()> {
        let version = session
            .run(async |db| store::schema::version(db).await)
            .await?;
        if version == 0 {
            return Ok(());
        }
        let dry_run = Options {
            dry_run: true,
            ..Options::default()
        };
        let changes = definitions::apply(session, config, dry_run).await??.changes;
        // `Keep` is for a definition that only the database has.
        if changes.iter().any(|change| change.action == Action::Keep) {
            bail!(
                "DATABASE_URL has definitions of its own, so the example stays out of it; name a \
                 --config, or unset DATABASE_URL"
            );
        }
        Ok(())
    }

    /// Says what the example does, and publishes its events.
    pub(super) async fn place_orders(&self, session: &mut Session) -> anyhow::Result<()> {
        output::line(format_args!(
            "There is no outboxd.yaml here, so this is the shop example. The warehouse gets every \
             order; billing gets\n\
             the big ones, and fails once to show a retry. A local mailbox takes the receipts. A \
             refund waits for you:\n\
             find it with `outboxd runs list`, and let it go on with `outboxd runs approve ID`.\n\
             This run signs with {}\n",
            self.secret
        ))?;
        let events = example_events().to_string();
        session
            .run(async |db| store::publish::publish_many(db, &events).await)
            .await?;
        Ok(())
    }
}

fn example_events() -> Value {
    let teapot = json!({"item": "teapot", "total_cents": 2400, "email": "customer@example.com"});
    let espresso_machine = json!({"item": "espresso machine", "total_cents": 64900});
    json!([
        order_event("order.created", 1001, teapot),
        order_event("order.created", 1002, espresso_machine),
        order_event("order.shipped", 1001, json!({"carrier": "post"})),
        order_event("refund.requested", 1002, json!({"total_cents": 64900})),
    ])
}

fn order_event(event_type: &str, order_id: u32, payload: Value) -> Value {
    json!({
        "event_type": event_type,
        "aggregate_type": "order",
        "aggregate_id": order_id,
        "payload": payload,
    })
}

/// Shows each webhook and accepts it, except that billing's first one fails.
async fn receive(
    State(billing_has_failed): State<Arc<AtomicBool>>,
    Path(endpoint): Path<String>,
    headers: HeaderMap,
    body: String,
) -> (StatusCode, &'static str) {
    if endpoint == "billing" && !billing_has_failed.swap(true, Ordering::Relaxed) {
        show(&endpoint, &headers, &body, StatusCode::SERVICE_UNAVAILABLE);
        return (StatusCode::SERVICE_UNAVAILABLE, "billing is restarting");
    }
    show(&endpoint, &headers, &body, StatusCode::OK);
    (StatusCode::OK, "")
}

fn show(endpoint: &str, headers: &HeaderMap, body: &str, status: StatusCode) {
    let mut details = Vec::new();
    for name in SHOWN_HEADERS {
        let value = headers.get(name).and_then(|value| value.to_str().ok());
        details.push(format!("{name}: {}", value.unwrap_or_default()));
    }
    details.push(one_line(body, 2000));
    let subject = format!("POST /{endpoint}, answered {status}");
    feed_entry::print("received", &subject, &details);
}
