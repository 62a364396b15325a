//! `check` names each mistake in a flow, with its file and line.

use crate::support::flow::config;
use crate::support::{Sandbox, assert_has};

#[tokio::test]
async fn each_mistake_in_a_flow_is_named_with_its_place() {
    let sandbox = Sandbox::empty().await;
    sandbox.write("outboxd.yaml", config("http://127.0.0.1:1"));
    sandbox.write("templates/t/subject.txt", "{{ steps.later }}");
    sandbox.write("templates/t/body.txt", "");
    let nested = (0..5).fold("{id: z, sleep: 1s}".to_owned(), |inner, n| {
        format!("{{id: n{n}, steps: [{inner}]}}")
    });
    let many = (0..200)
        .map(|n| format!("{{id: s{n}, sleep: 1s}}"))
        .collect::<Vec<_>>()
        .join("\n  - ");
    let cases = [
        (
            "{id: b, webhook: hok}",
            "flows/f.yaml:4:22: steps[1].webhook: `hok` is refused: \
             no such endpoint; did you mean `hook`?",
        ),
        ("{id: b, connector: c}", "no such connector"),
        (
            "{id: a, sleep: 1s}",
            "flows/f.yaml:4:10: steps[1].id: `a` is already the id of the step on line 3",
        ),
        (
            "{id: b, sleep: 1s, if: steps.nope}",
            "flows/f.yaml:4:28: steps[1].if: there is no step `nope`",
        ),
        (
            r#"{id: b, webhook: hook, body: "{{ steps.later.body }}"}"#,
            "the step `later` has no output here: it comes later",
        ),
        (
            r#"{id: b, webhook: hook, body: "{{ steps['b'] }}"}"#,
            "the step `b` has no output here",
        ),
        (
            "{id: b, parallel: [{id: c, sleep: 1s}, {id: d, sleep: 1s, if: steps.c}]}",
            "the step `c` has no output here",
        ),
        (
            "{id: b, for_each: [1], steps: [{id: c, sleep: 1s}]}\n  - {id: d, sleep: 1s, if: steps.c}",
            "the step `c` has no output here",
        ),
        (
            "{id: b, email: {to: a@example.com, template: t}}",
            "in its files, the step `later` has no output here",
        ),
        (
            r#"{id: b, webhook: hook, body: {x: "{{ payload.a"}}"#,
            "flows/f.yaml:4:38: steps[1].body.x: `{{ payload.a`",
        ),
        (
            "{id: b, sleep: 1s, if: item > 1}",
            "a template cannot see `item`",
        ),
        (
            "{id: b, sleep: 1s, if: error.step}",
            "a template cannot see `error`",
        ),
        ("{id: b, sleep: 1s, if: payload.a >}", "steps[1].if: "),
        ("{id: b}", "it does nothing"),
        ("{sleep: 1s}", "`id` is missing"),
        (
            "{id: b, webhook: hook, sleep: 1s}",
            "it does not go with `webhook`",
        ),
        ("{id: b, sleep: 5}", "it has no unit"),
        ("{id: b, wait_for: {event: a.*}}", "no space and no *"),
        (
            "{id: b, wait_for: {event: a, match: {aggregate_id: 1}}}",
            "write event.aggregate_id or payload.aggregate_id",
        ),
        (
            "{id: b, for_each: payload.a, width: 101, steps: [{id: c, sleep: 1s}]}",
            "from 1 to 100",
        ),
        (
            "{id: b, publish: {type: a, aggregate_type: order}}",
            "`aggregate_id` is missing",
        ),
        (
            "{id: b, parallel: [[{id: c, sleep: 1s}]]}",
            "write {id: NAME, steps: [...]}",
        ),
        (
            "{id: b, approval: {}}\n  - {id: c, sleep: 1s, if: not steps.b.rejected}",
            "the output of `b` has no field `rejected`",
        ),
        (
            "{id: b, wait_for: {event: a, match: {id: payload.id}}}",
            "it would be matched as that very text",
        ),
        (
            "{id: b, sleep: {until: tomorrow}}",
            "expected a time with its offset",
        ),
        ("{id: b, sleep: 1s, if: payload.a != null}", "write `none`"),
        (
            "{id: b, sleep: 1s, if: payload.a && payload.b}",
            "write `and`",
        ),
        ("{id: b, sleep: 1s, if: payload.a = 1}", "compare with =="),
        (
            "{id: b, wait_for: order.paid}",
            "the keys are event, match, timeout, on_timeout",
        ),
        (
            "{id: b, for_each: payload.a, webhook: hook}",
            "goes in a list under it",
        ),
        (&nested, "nested at most 5 deep"),
        (&many, "at most 200 steps"),
    ];
    let flow = |step: &str| {
        format!(
            "name: f\nsteps:\n  - {{id: a, sleep: 1s}}\n  - {step}\n  - {{id: later, sleep: 1s}}"
        )
    };
    for (step, expected) in cases {
        sandbox.write("flows/f.yaml", flow(step));
        assert_has(&sandbox.run("check").await.failed(2), expected);
    }
    let valid = concat!(
        "{id: b, parallel: [{id: c, sleep: 1s}]}\n",
        "  - {id: d, sleep: 1s, if: steps.c and steps.b.c}"
    );
    sandbox.write("flows/f.yaml", flow(valid));
    assert_has(&sandbox.run("check").await.ok(), "1 flow");
    sandbox.write(
        "outboxd.yaml",
        "subscriptions: [{name: s, events: a, flow: g}, \
                         {name: t, events: a, email: {to: a@example.com, template: t}}]",
    );
    let refusal = sandbox.run("check").await.failed(2);
    for part in [
        "no such flow in flows/",
        "in its files, a template cannot see `steps`",
    ] {
        assert_has(&refusal, part);
    }
}
