use outboxd_contract::Event;
use outboxd_cpu::{TooHeavy, trial};

use crate::{Shape, is_true};

fn render(shape: &str, payload: &str) -> Result<String, String> {
    let mut event = Event::default();
    event.aggregate_id = "42".into();
    event.payload = payload.into();
    Shape::compile(shape)
        .and_then(|shape| shape.render(&event))
        .map_err(|error| error.to_string())
}

#[test]
fn a_lone_path_keeps_its_type_and_every_digit() {
    let payload =
        r#"{"a": [{"b c": 19.90}], "big": 18446744073709551617, "huge": 1e400, "no": null}"#;
    let shape = r#"{"z": "{{ payload.a[0]['b c'] }}",
                    "y": ["{{payload.big}}", "{{ payload.huge }}"],
                    "id": "{{ event.aggregate_id }}", "no": "{{ payload.no }}", "fixed": 1.50}"#;
    let expected =
        r#"{"z":19.90,"y":[18446744073709551617,1e400],"id":"42","no":null,"fixed":1.50}"#;
    assert_eq!(render(shape, payload).unwrap(), expected);
}

#[test]
fn text_shows_numbers_as_published_and_still_compares_them() {
    let payload = r#"{"price": 19.90, "long": 0.123456789012345678901234567891, "ok": true}"#;
    let shape = concat!(
        r#""{{ payload.price }} {{ payload.long }} {{ payload.ok }}"#,
        r#"{% if payload.price > 10 %} dear{% endif %}""#,
    );
    assert_eq!(
        render(shape, payload).unwrap(),
        r#""19.90 0.123456789012345678901234567891 true dear""#
    );
}

#[test]
fn a_lone_expression_keeps_its_type() {
    let shape = r#"["{{ payload.n * 2 }}", "{{ payload.none | default(none) }}",
                    "{{ payload.p | default(0) }}", "{{ payload.n | string }}"]"#;
    assert_eq!(
        render(shape, r#"{"n": 21, "p": 19.90}"#).unwrap(),
        r#"[42,null,19.90,"21"]"#
    );
}

#[test]
fn the_events_text_stays_text() {
    let rendered = render(
        r#"{"a": "<{{ payload.s }}>"}"#,
        r#"{"s": "\", \"b\": \"{{ 1 + 1 }}\n"}"#,
    )
    .unwrap();
    assert_eq!(rendered, r#"{"a":"<\", \"b\": \"{{ 1 + 1 }}\n>"}"#);
}

#[test]
fn a_missing_value_is_an_error_that_names_it() {
    for shape in [
        r#""{{ payload.gone }}""#,
        r#""x {{ payload.gone }}""#,
        r#""{{ [payload.gone] }}""#,
    ] {
        let error = render(shape, "{}").unwrap_err();
        assert!(error.contains("payload.gone"), "{shape}: {error}");
    }
}

#[test]
fn deep_payloads_are_copied_by_a_path_and_refused_by_an_expression() {
    let deep = format!("{}1{}", "[".repeat(5000), "]".repeat(5000));
    let payload = format!(r#"{{"deep": {deep}}}"#);
    assert_eq!(render(r#""{{ payload.deep }}""#, &payload).unwrap(), deep);
    let error = render(r#""x{{ payload.deep }}""#, &payload).unwrap_err();
    assert!(error.contains("nested more than 128"), "{error}");
}

#[test]
fn a_runaway_template_is_stopped() {
    let shape = r#""{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}""#;
    let error = render(shape, "{}").unwrap_err();
    assert!(error.contains("fuel"), "{error}");
}

#[test]
fn tojson_keeps_every_digit() {
    let payload = r#"{"a":19.90,"b":1234567890123456789012345678901234567890123}"#;
    assert_eq!(
        render(r#""{{ payload | tojson }}""#, payload).unwrap(),
        serde_json::to_string(payload).unwrap()
    );
}

#[test]
fn a_condition_orders_only_what_has_an_order() {
    let mut event = Event::default();
    event.payload =
        r#"{"n": 5, "no": null, "s": "5", "list": [1], "day": "2026-01-02", "odd": "a>'b"}"#.into();
    let decide =
        |expression| is_true(expression, &(&event).into()).map_err(|error| error.to_string());
    for expression in [
        "payload.n>4 and 4.5 <= payload.n and payload.n > -1 and 1 < payload.n < 9",
        "payload.n - 1 < payload.n and payload.list | length >= 1 and 2 > payload.list[0]",
        "payload.s | int > 4 and 4 < payload.s | int and payload.gone | default(1) > 0",
        "payload.day > '2026-01-01' and not (payload.no is not none and payload.no > 1)",
        r#"payload.odd == "a>'b" and payload.odd == 'a>\'b'"#,
    ] {
        assert_eq!(decide(expression), Ok(true), "{expression}");
    }
    for expression in [
        "payload.no > 1",
        "1 < payload.no",
        "payload.s > 1",
        "1 >= payload.list",
        "payload.n > payload.no",
    ] {
        let error = decide(expression).unwrap_err();
        let expected = format!("`{expression}` cannot order ");
        assert!(error.starts_with(&expected), "{error}");
    }
}

#[test]
fn a_trial_renders_what_is_cheap_and_gives_up_on_what_is_not() {
    let try_shape = |shape: &str, payload: &str| trial(0, || render(shape, payload));
    let small = r#"{"items": [1, 2, 3], "name": "Ann"}"#;
    let large = format!(r#"{{"name": "Ann", "note": "{}"}}"#, "x".repeat(1 << 20));
    let nested = format!(
        "{}\"{}\"{}",
        "[".repeat(99),
        "x".repeat(9000),
        "]".repeat(99)
    );

    for (shape, payload, expected) in [
        (r#""Hi {{ payload.name }}""#, small, r#""Hi Ann""#),
        (r#""{{ payload.items | sum }}""#, small, "6"),
        (r#""{% for _ in range(300) %}{% endfor %}""#, small, r#""""#),
        ("[1]", &large, "[1]"),
    ] {
        assert_eq!(try_shape(shape, payload), Ok(Ok(expected.to_owned())));
    }
    for (shape, payload) in [
        (r#""{% for _ in range(9000) %}{% endfor %}""#, small),
        (r#""{{ range(9000) }}""#, small),
        (r#""{{ ('x' * 1000000) | length }}""#, small),
        (r#""{{ payload.name }}""#, &large),
        (r#""Hi {{ payload.name }}""#, &large),
        (r#""{{ payload | length }}""#, &nested),
    ] {
        assert_eq!(try_shape(shape, payload), Err(TooHeavy), "{shape}");
        assert!(render(shape, payload).is_ok(), "{shape}");
    }
}

/// Every way of chaining or nesting, `length` times over.
fn deep_templates(length: usize) -> Vec<String> {
    let links = [
        "+1",
        " and 1",
        "and 1",
        " ~ 1",
        "|int",
        " if 1 else 1",
        " is none",
        "==1",
    ];
    let mut templates: Vec<String> = links
        .map(|link| format!("{{{{ 1{} }}}}", link.repeat(length)))
        .into();
    for link in [".a", "[0]", "()"] {
        templates.push(format!("{{{{ payload{} }}}}", link.repeat(length)));
    }
    for prefix in ["not ", "- ", "("] {
        templates.push(format!("{{{{ {}1 }}}}", prefix.repeat(length)));
    }
    let elifs = "{% elif false %}".repeat(length);
    templates.push(format!("{{% if false %}}{elifs}{{% endif %}}"));
    let after_text = "{# ' #}{% raw %}{{ ' {% endraw %}{{ '}}' }}";
    templates.push(format!(
        "{after_text}{{{{ {{1: {{1: 1}}}}{} }}}}",
        "+1".repeat(length)
    ));
    templates
}

#[test]
fn a_template_that_goes_too_deep_is_refused() {
    for source in deep_templates(20_000) {
        let errors = [
            crate::variables(&source).err(),
            crate::Text::compile(&source, crate::Escape::None).err(),
            Shape::compile(&serde_json::json!(source).to_string()).err(),
        ];
        for error in errors {
            assert!(
                error.unwrap().to_string().contains("more than 1000"),
                "{source:.40}"
            );
        }
    }
    let event = Event::default();
    let condition = is_true(&format!("1{}", "+1".repeat(20_000)), &(&event).into());
    assert!(condition.is_err());
}

#[test]
fn a_template_within_the_limits_fits_the_stack_and_may_be_of_any_length() {
    for source in deep_templates(499).into_iter().chain(deep_templates(995)) {
        // Some of these are not valid. That must be an error, and no crash.
        let _ = crate::variables(&source);
        let _ = render(&serde_json::json!(source).to_string(), "{}");
    }
    let sum = format!(r#""{{{{ 1{} }}}}""#, "+1".repeat(1000));
    assert_eq!(render(&sum, "{}").unwrap(), "1001");
    let list = format!(r#""{{{{ [{}] | length }}}}""#, "1+1, ".repeat(5000));
    assert_eq!(render(&list, "{}").unwrap(), "5000");
    let text = format!(r#""{}""#, "{{ 1+1 }}".repeat(5000));
    assert_eq!(render(&text, "{}").unwrap().len(), 5002);
}
