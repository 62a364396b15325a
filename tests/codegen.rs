//! Generated code compiles or type-checks, and publishes.

#[rustfmt::skip]
#[path = "fixtures/events.rs"]
mod events;

use events::{AnyEvent, OrderCreated, OrderCreatedLine, OrderCreatedStatus, Payload};
use outboxd::Bus;
use tokio::process::Command;

use crate::support::{Running, Sandbox, assert_has, repository};

const STORED: &str = "SELECT event_type, event_version, aggregate_type, aggregate_id, tenant_id,
                          metadata, occurred_at = 'epoch', payload
                      FROM outboxd.events";
const EXPECTED: &str = concat!(
    r#"order.created|2|order|42|acme|{"a": 1}|t|"#,
    r#"{"lines": [{"sku": "a'b", "parts": [{"sku": "c"}]}], "#,
    r#""status": "in-progress", "total_cents": 1200}"#,
);

async fn shop() -> Sandbox {
    Sandbox::with_types("", include_str!("fixtures/events/shop.yaml")).await
}

/// Runs a program in the sandbox's folder, and returns its output after checking that it worked.
async fn run(sandbox: &Sandbox, program: impl AsRef<std::ffi::OsStr>, arguments: &str) -> String {
    let mut command = Command::new(program);
    command
        .args(arguments.split_whitespace())
        .current_dir(sandbox.path(""))
        .env("DATABASE_URL", &sandbox.url);
    Running::start(&mut command).finished().await.ok()
}

#[tokio::test]
async fn rust() {
    let sandbox = shop().await;
    let code = sandbox.run("codegen rust").await.ok();
    let renew =
        "outboxd codegen rust --config tests/fixtures/outboxd.yaml --out tests/fixtures/events.rs";
    assert!(
        code == include_str!("fixtures/events.rs"),
        "what this test compiles is out of date; run {renew}"
    );

    let line = |sku: &str, parts| OrderCreatedLine {
        sku: sku.to_owned(),
        parts,
        replaces: None,
    };
    let lines = vec![line("a'b", Some(vec![line("c", None)]))];
    let status = OrderCreatedStatus::InProgress;
    let order = OrderCreated {
        total_cents: 1200,
        status,
        lines,
        note: None,
        labels: None,
        reference: None,
    };
    let mut transaction = sandbox.db.begin().await.unwrap();
    events::publish(
        &mut transaction,
        "undone",
        &events::Option2(Default::default()),
    )
    .await
    .unwrap();
    transaction.rollback().await.unwrap();
    let event = order
        .event(42)
        .tenant_id("acme")
        .metadata(serde_json::json!({"a": 1}))
        .occurred_at(chrono::DateTime::UNIX_EPOCH);
    let bus = Bus::new(sandbox.db.clone());
    bus.publish(event).await.unwrap();
    assert_eq!(sandbox.text(STORED).await, EXPECTED);
    assert_eq!(
        AnyEvent::parse(&bus.events(0, 1).await.unwrap()[0]).unwrap(),
        Some(AnyEvent::OrderCreated(order))
    );
    assert_eq!(events::REGISTRY.len(), 4);
    assert_eq!(
        serde_json::from_str(r#""later""#).ok(),
        Some(OrderCreatedStatus::Unlisted("later".to_owned()))
    );
}

#[tokio::test]
async fn typescript() {
    let sandbox = shop().await;
    sandbox.run("codegen typescript --out events.ts").await.ok();
    sandbox.write("main.ts", include_str!("peers/publish_typed.ts"));
    sandbox.write("package.json", r#"{"type": "module"}"#);
    let modules = run(&sandbox, repository("ops/node-tools"), "").await;
    std::os::unix::fs::symlink(modules.trim(), sandbox.path("node_modules")).unwrap();
    let strict = "--strict --noUncheckedIndexedAccess --exactOptionalPropertyTypes \
                  --noUnusedLocals --skipLibCheck";
    run(
        &sandbox,
        sandbox.path("node_modules/.bin/tsc"),
        &format!("{strict} --target es2022 --module nodenext main.ts"),
    )
    .await;
    assert_eq!(run(&sandbox, "node", "main.js").await, "2 2\na'b\n");
    assert_eq!(sandbox.text(STORED).await, EXPECTED);
}

#[tokio::test]
async fn python() {
    let sandbox = shop().await;
    sandbox.run("codegen python --out events.py").await.ok();
    sandbox.write("main.py", include_str!("peers/publish_typed.py"));
    sandbox.write("one/events/only.yaml", "type: a");
    sandbox
        .run("codegen py --config one/outboxd.yaml --out one_type.py")
        .await
        .ok();
    run(
        &sandbox,
        repository("ops/tool"),
        "mypy --strict main.py one_type.py",
    )
    .await;
    assert_eq!(
        run(&sandbox, repository("ops/tool"), "python main.py").await,
        "2 2\na'b\n"
    );
    assert_eq!(sandbox.text(STORED).await, EXPECTED);

    sandbox
        .run("codegen python --out events.py --check")
        .await
        .ok();
    sandbox.write("events/new.yml", "type: new");
    let stderr = sandbox
        .run("codegen python --out events.py --check")
        .await
        .failed(1);
    assert_has(&stderr, "out of date");
}
