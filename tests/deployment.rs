//! The files of `ops/` agree with the binary. `ops/test` also gives them to promtool, hadolint and
//! kubernetes-validate.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Collector, Receiver, Running, SECRET, Sandbox, assert_has, hook, repository};

fn read(path: &str) -> String {
    std::fs::read_to_string(repository(path)).unwrap()
}

fn metrics_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("outboxd_")).collect()
}

#[tokio::test]
async fn every_metric_of_the_alerts_the_dashboard_and_the_manual_exists() {
    let receiver = Receiver::accepting().await;
    let sandbox = Sandbox::new(&hook(&receiver.url(), "", "")).await;
    sandbox
        .execute("SELECT outboxd.consumer_read('c', 1)")
        .await;
    let (_worker, http) = sandbox.listening_worker().await;
    sandbox.publish_orders(1).await;
    let mut page = http
        .wait_for_metrics(&[
            r#"outboxd_pool_outcomes_total{outcome="sent",pool="events_outbound"} 1"#,
        ])
        .await;
    let lint = Running::start(tokio::process::Command::new("promtool").args(["check", "metrics"]));
    lint.with_input(page.as_bytes()).await.ok();

    // Only a process that has published has the histogram of publishing, and it reports that to a
    // collector.
    let collector = Collector::start(&[]).await;
    Running::start(
        sandbox
            .command("publish a a 1")
            .envs(collector.variables("http/protobuf")),
    )
    .finished()
    .await
    .ok();
    for metric in collector
        .metrics()
        .iter()
        .filter(|metric| metric["unit"] == "s" && metric["histogram"].is_object())
    {
        page += &format!(
            " {0}_seconds {0}_seconds_bucket",
            metric["name"].as_str().unwrap().replace('.', "_")
        );
    }

    let served = metrics_in(&page);
    let manual = read("docs/telemetry.md");
    for text in [
        &read("ops/prometheus/alerts.yaml"),
        &read("ops/grafana/dashboard.json"),
        &manual,
    ] {
        let named = metrics_in(text);
        let missing: Vec<_> = named.difference(&served).collect();
        assert!(named.len() > 5, "{named:?}");
        assert!(missing.is_empty(), "{missing:?}");
    }
    for name in page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
    {
        assert!(manual.contains(name), "{name} is not in the manual");
    }
}

#[test]
fn every_query_of_the_dashboard_is_promql() {
    let dashboard: Value = serde_json::from_str(&read("ops/grafana/dashboard.json")).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let rule = |(n, target): (usize, &Value)| {
        json!({
            "record": format!("r{n}"),
            "expr": target["expr"].as_str().unwrap().replace("$__rate_interval", "1m"),
        })
    };
    let file = tempfile::NamedTempFile::new().unwrap();
    let rules: Vec<Value> = targets.enumerate().map(rule).collect();
    std::fs::write(
        &file,
        json!({"groups": [{"name": "dashboard", "rules": rules}]}).to_string(),
    )
    .unwrap();
    let output = Command::new("promtool")
        .args(["check", "rules"])
        .arg(file.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    assert!(rules.len() > 10, "{output:?}");
}

#[tokio::test]
async fn the_manifests_commands_and_queries_run() {
    let sandbox = Sandbox::empty().await;
    let start = |arguments: &str| {
        let variables = [
            ("BILLING_SECRET", SECRET),
            ("RECEIVER_SECRET", SECRET),
            ("OUTBOXD_LISTEN", "127.0.0.1:0"),
        ];
        Running::start(sandbox.command(arguments).envs(variables))
    };
    let values = |file: &str, key: &str| -> Vec<String> {
        let text = read(&format!("ops/kubernetes/{file}.yaml"));
        text.lines()
            .filter_map(|line| line.trim().strip_prefix(key))
            .map(|value| value.trim_matches(['[', ']']).replace(", ", " "))
            .collect()
    };
    for config in ["ops/compose/outboxd.yaml", "ops/kubernetes/outboxd.yaml"] {
        sandbox.write("outboxd.yaml", read(config));
        start("check").finished().await.ok();
    }
    for arguments in values("migrate", "args: ") {
        start(&arguments).finished().await.ok();
    }
    let scaler = sqlx::PgPool::connect(&sandbox.role("scaler").await)
        .await
        .unwrap();
    for direction in ["inbound", "change", "outbound"] {
        let file = format!("pool-{direction}");
        let pool = format!("events_{direction}");
        start(&values(&file, "args: ")[0])
            .says(&format!("is running {pool}\n"))
            .await;
        let query = values(&file, "query: ").remove(0);
        assert_has(&query, &pool);
        assert_eq!(
            sqlx::query_scalar::<_, i64>(sqlx::AssertSqlSafe(query))
                .fetch_one(&scaler)
                .await
                .unwrap(),
            0
        );
    }
}
