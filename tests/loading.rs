//! `outboxd publish` loads all of its input or none of it.

use crate::configuration::saved_forms;
use crate::support::{Sandbox, assert_has};

const COUNT: &str = "SELECT count(*) FROM outboxd.events";

fn line(n: usize) -> String {
    format!(
        "{{\"event_type\": \"a.b\", \"aggregate_type\": \"t\", \"aggregate_id\": {n}, \
         \"payload\": {{\"é\": 19.90}}}}\n"
    )
}

#[tokio::test]
async fn one_event_comes_from_the_arguments() {
    let sandbox = Sandbox::new("").await;
    let publish = concat!(
        r#"publish order.created order -42 {"n":18446744073709551617} "#,
        r#"--tenant acme --metadata {"m":1.50} --expected-seq 0"#,
    );
    assert_eq!(sandbox.run(publish).await.ok(), "Published event 1.\n");
    let row = sandbox
        .text("SELECT aggregate_id, tenant_id, payload, metadata FROM outboxd.events")
        .await;
    assert_eq!(row, r#"-42|acme|{"n": 18446744073709551617}|{"m": 1.50}"#);
    let stderr = sandbox.run(publish).await.failed(1);
    assert_has(&stderr, "error: wrong_expected_seq: expected_seq is 0");
    let stderr = sandbox.run("publish a t 1 {oops}").await.failed(2);
    assert_has(&stderr, "payload is not valid JSON");
    let stderr = sandbox.run("publish a t 1 [1]").await.failed(1);
    assert_has(&stderr, "payload must be a JSON object");
}

#[tokio::test]
async fn lines_arrays_and_standard_input_load_the_same_however_they_were_saved() {
    let sandbox = Sandbox::new("").await;
    let lines = format!("{}\n{}", line(1), line(2));
    let array = format!("[\n{},{}]", line(1), line(2));
    let inputs: Vec<Vec<u8>> = [lines, array]
        .iter()
        .flat_map(|text| saved_forms(text))
        .collect();
    for input in &inputs {
        sandbox.write("events.json", input);
        let output = sandbox.run("publish --file events.json").await.ok();
        assert_eq!(output, "Published 2 events.\n");
        let output = sandbox
            .start("publish --json")
            .with_input(input)
            .await
            .json();
        assert_eq!(output["published"], 2);
    }
    let payloads =
        "SELECT aggregate_id, payload, count(*) FROM outboxd.events GROUP BY 1, 2 ORDER BY 1";
    assert_eq!(
        sandbox.text(payloads).await,
        "1|{\"é\": 19.90}|20\n2|{\"é\": 19.90}|20"
    );
}

#[tokio::test]
async fn a_bad_line_is_named_and_nothing_is_half_loaded() {
    let sandbox = Sandbox::new("").await;
    let good: String = (1..=2500).map(line).collect();
    let cases = [
        (
            "{\"event_type\": oops}\n".to_owned(),
            "the event that starts here is not valid JSON",
        ),
        (
            line(0).replace("a.b", ""),
            "invalid_argument: event_type is missing or empty",
        ),
        (
            line(0).replace("payload", "paylod"),
            "invalid_argument: \"paylod\" is no argument",
        ),
        (
            line(0).replace('é', "\\u0000"),
            "PostgreSQL cannot store this JSON",
        ),
        (
            line(0).replace('é', &"x".repeat(5 << 20)),
            "payload_too_large",
        ),
    ];
    for (bad, cause) in cases {
        sandbox.write("events.jsonl", format!("{good}\n{bad}{}junk", line(1)));
        let error = sandbox.run("publish events.jsonl").await.failed(1);
        assert_has(&error, &format!("events.jsonl, line 2502: {cause}"));
        assert_has(&error, "Nothing was published.");
        assert_eq!(sandbox.text(COUNT).await, "0");
    }
    sandbox.write("events.jsonl", good);
    sandbox.run("publish events.jsonl").await.ok();
    let query = "SELECT array_agg(aggregate_id::int ORDER BY event_id)
                     = ARRAY(SELECT generate_series(1, 2500))
                 FROM outboxd.events";
    assert_eq!(sandbox.text(query).await, "t");
}

#[tokio::test]
async fn one_event_can_start_a_task_and_a_flow() {
    let sandbox = Sandbox::new("").await;
    sandbox
        .run("publish a a 1 --start-task t --start-flow f")
        .await
        .ok();
    assert_eq!(sandbox.dispatches("destination").await, "task:t\nflow:f");
}
