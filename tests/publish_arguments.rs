//! Every argument of `publish` is stored, by `publish` and by `publish_many`.

use serde_json::{Value, json};

use crate::support::Sandbox;

/// These are acted on, not stored.
const OPTIONS: [&str; 3] = ["expected_seq", "start_task", "start_flow"];

/// The names and types in the signature of `publish`, without the options.
async fn stored_arguments(sandbox: &Sandbox) -> Vec<(String, String)> {
    let mut arguments: Vec<(String, String)> = sandbox
        .rows(
            "SELECT name, replace(format_type(type, NULL), 'anycompatible', 'text')
             FROM pg_proc, unnest(proargnames, proargtypes::oid[]) argument (name, type)
             WHERE proname = 'publish' AND prosecdef",
        )
        .await;
    arguments.retain(|(name, _)| !OPTIONS.contains(&name.as_str()));
    assert!(arguments.len() > 20, "{arguments:?}");
    arguments
}

/// An event with every argument, each with a value that is not its default. A new argument gets one
/// by its type.
fn full_event(arguments: &[(String, String)]) -> Value {
    let value = |name: &str, sql_type: &str| match (name, sql_type) {
        ("uid", _) => json!("01890a5d-ac96-774b-bcce-b302099a8057"),
        ("tier", _) => json!("domain"),
        ("direction", _) => json!("outbound"),
        ("traceparent", _) => json!("00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"),
        (_, "text") => json!(format!("some_{name}")),
        (_, "jsonb") => json!({name: 1}),
        (_, "integer" | "bigint") => json!(name.len()),
        (_, "timestamp with time zone") => json!("2020-01-31T09:30:00+00:00"),
        _ => panic!("this test needs a value for {name}, of type {sql_type}"),
    };
    arguments
        .iter()
        .map(|(name, sql_type)| (name.clone(), value(name, sql_type)))
        .collect()
}

async fn assert_is_stored(sandbox: &Sandbox, event: &Value) {
    let row = sandbox
        .text("SET LOCAL TimeZone = 'UTC'; SELECT to_jsonb(e) FROM outboxd.events e")
        .await;
    let row: Value = serde_json::from_str(&row).unwrap();
    for (name, value) in event.as_object().unwrap() {
        assert_eq!(&row[name], value, "{name}");
    }
}

#[tokio::test]
async fn publish_stores_each_argument_in_the_column_of_its_name() {
    let sandbox = Sandbox::new("").await;
    let arguments = stored_arguments(&sandbox).await;
    let event = full_event(&arguments);
    let named: Vec<String> = arguments
        .iter()
        .map(|(name, sql_type)| format!("{name} => ($1::jsonb ->> '{name}')::{sql_type}"))
        .collect();
    let call = format!("SELECT outboxd.publish({})", named.join(", "));
    let call = sqlx::query(sqlx::AssertSqlSafe(call)).bind(&event);
    call.execute(&sandbox.db).await.unwrap();
    assert_is_stored(&sandbox, &event).await;
}

#[tokio::test]
async fn publish_many_stores_each_argument_of_publish() {
    let sandbox = Sandbox::new("").await;
    let event = full_event(&stored_arguments(&sandbox).await);
    let call = sqlx::query("SELECT outboxd.publish_many($1)").bind(json!([event]));
    call.execute(&sandbox.db).await.unwrap();
    assert_is_stored(&sandbox, &event).await;
}

#[tokio::test]
async fn publish_many_refuses_a_column_that_is_no_argument() {
    let sandbox = Sandbox::new("").await;
    for column in [
        "event_id",
        "aggregate_seq",
        "pool",
        "recorded_at",
        "size_bytes",
    ] {
        let event = json!({
            "event_type": "a", "aggregate_type": "a", "aggregate_id": "1", "payload": {}, column: 1
        });
        let call = format!("SELECT outboxd.publish_many('[{event}]')");
        let refusal = sandbox.refusal(&call).await;
        let expected = format!("\"{column}\" is no argument of publish; the keys are event_type, ");
        assert!(refusal.contains(&expected), "{refusal}");
    }
}

#[tokio::test]
async fn an_aggregate_id_may_be_text_an_integer_or_a_uuid() {
    use sqlx::Connection;

    const UUID: &str = "0190e3a0-0000-7000-8000-000000000001";
    let sandbox = Sandbox::new("").await;
    let url = sandbox.role("publisher").await;
    let mut publisher = sqlx::PgConnection::connect(&url).await.unwrap();
    let uuid = format!("'{UUID}'::uuid");
    let ids = [
        ("'007'", "007"),
        ("'7'::text", "7"),
        ("'7'::varchar", "7"),
        ("7::smallint", "7"),
        ("-7", "-7"),
        ("9007199254740993", "9007199254740993"),
        (&uuid, UUID),
    ];
    for (id, stored) in ids {
        for arguments in [
            format!("'a', 'a', {id}, '{{}}'"),
            format!("'a', 'a', {id}, '{{}}', uid => gen_random_uuid()"),
            format!(
                "'a', 'a', payload => '{{}}', aggregate_id => {id}, uid => gen_random_uuid()::text"
            ),
        ] {
            let call = sqlx::AssertSqlSafe(format!("SELECT outboxd.publish({arguments})"));
            let event_id = sqlx::query_scalar(call).fetch_one(&mut publisher).await;
            let event_id: i64 = event_id.unwrap();
            let read =
                format!("SELECT aggregate_id FROM outboxd.events WHERE event_id = {event_id}");
            assert_eq!(sandbox.text(&read).await, stored, "{arguments}");
        }
    }

    // Many drivers leave the types of parameters to the server.
    let untyped = "PREPARE p AS SELECT outboxd.publish($1, $2, $3, $4);
                   SELECT parameter_types FROM pg_prepared_statements WHERE name = 'p'";
    assert_eq!(sandbox.text(untyped).await, "{text,text,text,jsonb}");
    let missing = "SELECT outboxd.publish('a', 'a', NULL, '{}')";
    assert!(sandbox.refusal(missing).await.starts_with("OB001"));
}
