//! The folder `flows/`: a file for each flow, or a list of them in one.

mod calls;
mod steps;
mod waits;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use outboxd_flow::MAX_STEPS;
use outboxd_flow::definition::Flow;
use steps::{Order, StepReader};

use super::folder::{self, Document};
use super::model::Config;
use super::problem::{Place, Problem};
use super::reader::{Field, Section};
use super::scope::Scope;
use super::values;

/// The names of the flows that have been read, each with its place.
type TakenNames = BTreeMap<String, Place>;

/// Reads only the names of the flows. Mistakes are left for `read` to report.
pub(super) fn names(documents: &[Document]) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    folder::each_item(documents, &mut Vec::new(), |item| {
        if let Some(field) = item.peek("name") {
            names.extend(field.parse(values::name));
        }
    });
    names
}

pub(super) fn read(
    config: &Config,
    documents: &[Document],
    problems: &mut Vec<Problem>,
) -> BTreeMap<String, Flow> {
    let mut flows = BTreeMap::new();
    let mut taken = TakenNames::new();
    folder::each_item(documents, problems, |item| {
        if let Some(flow) = flow(config, item, &mut taken) {
            flows.insert(flow.name.clone(), flow);
        }
    });
    flows
}

fn flow(config: &Config, item: &Field<'_>, taken: &mut TakenNames) -> Option<Flow> {
    let section = item.section(&["name", "description", "steps", "on_failure"]);
    let name = name(&section, taken);
    let mut reader = StepReader::new(config);
    let mut scope = Scope {
        all_steps: Rc::new(all_ids(item)),
        ..Scope::default()
    };
    let steps = section
        .require("steps", "it is a list")
        .map(|field| reader.list(field, &mut scope, Order::Sequence));
    let mut on_failure = Vec::new();
    if let Some(field) = section.get("on_failure") {
        scope.variables.push("error".to_owned());
        on_failure = reader.list(field, &mut scope, Order::Sequence);
    }
    if reader.count() > MAX_STEPS {
        item.report(format!("a flow has at most {MAX_STEPS} steps"));
    }
    let description = section.get("description").and_then(Field::written);
    Some(Flow {
        name: name?,
        description: description.map(|text| text.trim().to_owned()),
        steps: steps?,
        on_failure,
    })
}

fn name(section: &Section<'_>, taken: &mut TakenNames) -> Option<String> {
    let field = section.require("name", "subscriptions start the flow by it")?;
    let name = field.parse(values::name)?;
    if let Some(first) = taken.insert(name.clone(), field.place()) {
        field.report(format!(
            "`{name}` is already the name of the flow at {first}"
        ));
    }
    Some(name)
}

/// The ids of the steps inside a flow or a step, at any depth. Nothing is reported.
fn all_ids(parent: &Field<'_>) -> BTreeSet<String> {
    let mut ids = BTreeSet::new();
    for key in ["steps", "parallel", "on_failure"] {
        let Some(list) = parent.peek(key) else {
            continue;
        };
        for step in list.items() {
            ids.extend(step.peek("id").and_then(|id| id.written()));
            ids.extend(all_ids(&step));
        }
    }
    ids
}
