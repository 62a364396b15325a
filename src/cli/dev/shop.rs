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
use serde_json::json;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use crate::cli::output;
use crate::config::{self, Config};
use crate::store::changes::Action;
use crate::store::definitions::{self, Options};
use crate::store::{self, Session};

const CONFIG: &str = include_str!("../../../config/examples/shop.yaml");
const FLOW: &str = include_str!("../../../config/examples/flows/refund.yaml");

pub(super) struct Shop {
    secret: String,
    _receiver: AbortOnDropHandle<std::io::Result<()>>,
}

impl Shop {
    /// Starts the receiver, and returns the configuration that sends to it.
    pub(super) async fn open() -> anyhow::Result<(Config, Self)> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let url = format!("http://{}", listener.local_addr()?);
        let key = [
            uuid::Uuid::new_v4().into_bytes(),
            uuid::Uuid::new_v4().into_bytes(),
        ]
        .concat();
        let secret = format!("whsec_{}", STANDARD.encode(key));
        let environment = |name: &str| match name {
            "SHOP_URL" => Some(url.clone()),
            "SHOP_SECRET" => Some(secret.clone()),
            _ => config::process_environment(name),
        };
        let config = config::parse_with_flow("shop.yaml", CONFIG, FLOW, &environment)?;
        let routes = Router::new()
            .route("/{endpoint}", post(receive))
            .layer(DefaultBodyLimit::max(16 << 20));
        let receiver = axum::serve(listener, routes.with_state(Arc::default())).into_future();
        Ok((
            config,
            Self {
                secret,
                _receiver: AbortOnDropHandle::new(tokio::spawn(receiver)),
            },
        ))
    }

    /// The example's events can never be deleted, and real subscriptions would deliver them.
    pub(super) async fn refuse_a_database_in_use(
        session: &mut Session,
        config: &Config,
    ) -> anyhow::Result<()> {
        if session
            .run(async |db| store::schema::version(db).await)
            .await?
            == 0
        {
            return Ok(());
        }
        let changes = definitions::apply(
            session,
            config,
            Options {
                dry_run: true,
                ..Options::default()
            },
        )
        .await??;
        if changes.iter().any(|change| change.action == Action::Keep) {
            bail!(
                "DATABASE_URL has definitions of its own, so the example stays out of it; name a --config, or unset DATABASE_URL"
            );
        }
        Ok(())
    }

    pub(super) async fn place_orders(&self, session: &mut Session) -> anyhow::Result<()> {
        output::line(format_args!(
            "There is no outboxd.yaml here, so this is the shop example. The warehouse gets every order; billing gets\n\
             the big ones, and fails once to show a retry. A local mailbox takes the receipts. A refund waits for you:\n\
             find it with `outboxd runs list`, and let it go on with `outboxd runs approve ID`.\n\
             This run signs with {}\n",
            self.secret
        ))?;
        let order = |event_type: &str, id: u32, payload| json!({"event_type": event_type, "aggregate_type": "order", "aggregate_id": id, "payload": payload});
        let events = json!([
            order(
                "order.created",
                1001,
                json!({"item": "teapot", "total_cents": 2400, "email": "customer@example.com"})
            ),
            order(
                "order.created",
                1002,
                json!({"item": "espresso machine", "total_cents": 64900})
            ),
            order("order.shipped", 1001, json!({"carrier": "post"})),
            order("refund.requested", 1002, json!({"total_cents": 64900})),
        ]);
        session
            .run(async |db| store::publish::publish_many(db, &events.to_string()).await)
            .await?;
        Ok(())
    }
}

async fn receive(
    State(has_failed): State<Arc<AtomicBool>>,
    Path(endpoint): Path<String>,
    headers: HeaderMap,
    body: String,
) -> (StatusCode, &'static str) {
    let answer = match endpoint == "billing" && !has_failed.swap(true, Ordering::Relaxed) {
        true => (StatusCode::SERVICE_UNAVAILABLE, "billing is restarting"),
        false => (StatusCode::OK, ""),
    };
    let mut text = format!(
        "{} received  POST /{endpoint}, answered {}",
        chrono::Utc::now().format("%H:%M:%SZ"),
        answer.0
    );
    for name in ["webhook-id", "webhook-timestamp", "webhook-signature"] {
        let value = headers
            .get(name)
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default();
        text.push_str(&format!("\n{:20}{name}: {value}", ""));
    }
    // The feed notices a closed standard output.
    let _ = output::line(format_args!("{text}\n{:20}{}", "", one_line(&body, 2000)));
    answer
}
