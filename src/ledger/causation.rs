//! The tree of causes and effects around an event.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

use crate::store::events::{self, Summary};
use crate::store::{self, Connection, Id, dispatches};

/// The longest chain of causes that is followed, with the event itself.
const MAX_CAUSES: usize = 100;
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
    let mut search = Search {
        tenant,
        found: BTreeMap::new(),
        is_cut: false,
    };
    let chain = search.add_causes(connection, event_id).await?;
    let Some(&root) = chain.last() else {
        return Ok(None);
    };
    // The event's own effects come first, in case there is no room for those of its causes too.
    search.add_effects(connection, vec![event_id]).await?;
    search.add_effects(connection, chain[1..].to_vec()).await?;

    let event_ids = search.found.keys().map(|id| id.0).collect();
    let dispatches = dispatches::of_events(connection, event_ids).await?;
    Ok(Some(Tree {
        events: depth_first(Id(root), search.found, dispatches),
        is_cut: search.is_cut,
    }))
}

/// The events that have been found for a tree so far.
struct Search<'a> {
    tenant: Option<&'a str>,
    found: BTreeMap<Id, Summary>,
    is_cut: bool,
}

impl Search<'_> {
    fn is_visible(&self, event: &Summary) -> bool {
        self.tenant.is_none() || event.tenant_id.as_deref() == self.tenant
    }

    /// Adds an event and its chain of causes, and gives their ids, starting with the event's own.
    async fn add_causes(
        &mut self,
        connection: &mut Connection,
        event_id: i64,
    ) -> store::Result<Vec<i64>> {
        let mut chain = Vec::new();
        for event in events::ancestry(connection, event_id, MAX_CAUSES as i64).await? {
            if !self.is_visible(&event) {
                break;
            }
            chain.push(event.event_id.0);
            self.found.insert(event.event_id, event);
        }
        self.is_cut |= chain.len() == MAX_CAUSES;
        Ok(chain)
    }

    /// Adds the effects of `causes`, then the effects of those, and so on until the tree is full.
    async fn add_effects(
        &mut self,
        connection: &mut Connection,
        mut causes: Vec<i64>,
    ) -> store::Result<()> {
        while !causes.is_empty() {
            let mut effects = events::effects(connection, &causes, MAX_EVENTS as i64 + 1).await?;
            effects.retain(|event| self.is_visible(event));
            effects.retain(|event| !self.found.contains_key(&event.event_id));

            let room = MAX_EVENTS - self.found.len();
            self.is_cut |= effects.len() > room;
            effects.truncate(room);

            causes.clear();
            for effect in effects {
                causes.push(effect.event_id.0);
                self.found.insert(effect.event_id, effect);
            }
        }
        Ok(())
    }
}

/// Orders the events so that each is followed by its effects, oldest first.
fn depth_first(
    root: Id,
    mut events: BTreeMap<Id, Summary>,
    mut dispatches: HashMap<Id, Vec<dispatches::Row>>,
) -> Vec<Node> {
    let mut nodes = Vec::new();
    let mut stack = vec![(root, 0)];
    while let Some((id, depth)) = stack.pop() {
        let Some(event) = events.remove(&id) else {
            continue;
        };
        for effect in events.values().rev() {
            if effect.causation_id == Some(id) {
                stack.push((effect.event_id, depth + 1));
            }
        }
        nodes.push(Node {
            depth,
            event,
            dispatches: dispatches.remove(&id).unwrap_or_default(),
        });
    }
    nodes
}
