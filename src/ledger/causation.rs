//! The tree of causes and effects around an event.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

use crate::store::events::{self, Summary};
use crate::store::{self, Connection, Id, dispatches};

const MAX_CAUSES: i64 = 100;
const MAX_EVENTS: usize = 500;

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct Tree {
    /// Each event is followed by its effects.
    pub(crate) events: Vec<Node>,
    /// Some causes or effects are left out.
    pub(crate) is_cut: bool,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct Node {
    /// 0 for the first cause.
    pub(crate) depth: usize,
    #[serde(flatten)]
    pub(crate) event: events::Summary,
    pub(crate) dispatches: Vec<dispatches::Row>,
}

/// `None` if there is no such event. With a `tenant`, the tree ends where that tenant's events do.
pub(crate) async fn around(
    connection: &mut Connection,
    event_id: i64,
    tenant: Option<&str>,
) -> store::Result<Option<Tree>> {
    let is_visible = |event: &Summary| tenant.is_none() || event.tenant_id.as_deref() == tenant;
    let ancestry: Vec<Summary> = events::ancestry(connection, event_id, MAX_CAUSES)
        .await?
        .into_iter()
        .take_while(is_visible)
        .collect();
    let Some(root) = ancestry.last().map(|event| event.event_id) else {
        return Ok(None);
    };
    let causes: Vec<i64> = ancestry[1..].iter().map(|event| event.event_id.0).collect();
    let mut is_cut = ancestry.len() as i64 == MAX_CAUSES;
    let mut found: BTreeMap<Id, Summary> = ancestry
        .into_iter()
        .map(|event| (event.event_id, event))
        .collect();

    // Its own effects come first, should there be too many for both.
    for mut level in [vec![event_id], causes] {
        while !level.is_empty() {
            let effects = events::effects(connection, &level, MAX_EVENTS as i64 + 1).await?;
            let mut effects: Vec<Summary> = effects
                .into_iter()
                .filter(|event| is_visible(event) && !found.contains_key(&event.event_id))
                .collect();
            is_cut |= found.len() + effects.len() > MAX_EVENTS;
            effects.truncate(MAX_EVENTS - found.len());
            level = effects.iter().map(|event| event.event_id.0).collect();
            found.extend(effects.into_iter().map(|event| (event.event_id, event)));
        }
    }

    let filter = dispatches::Filter {
        event_ids: Some(found.keys().map(|id| id.0).collect()),
        ..Default::default()
    };
    let mut of_event: HashMap<Id, Vec<dispatches::Row>> = HashMap::new();
    for row in dispatches::list(connection, &filter, None, i64::MAX)
        .await?
        .into_iter()
        .rev()
    {
        of_event.entry(row.event_id).or_default().push(row);
    }
    let (mut nodes, mut stack) = (Vec::new(), vec![(root, 0)]);
    while let Some((id, depth)) = stack.pop() {
        let Some(event) = found.remove(&id) else {
            continue;
        };
        let effects = found
            .values()
            .rev()
            .filter(|effect| effect.causation_id == Some(id));
        stack.extend(effects.map(|effect| (effect.event_id, depth + 1)));
        nodes.push(Node {
            depth,
            event,
            dispatches: of_event.remove(&id).unwrap_or_default(),
        });
    }
    Ok(Some(Tree {
        events: nodes,
        is_cut,
    }))
}
