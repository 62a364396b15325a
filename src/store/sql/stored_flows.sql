SELECT flow, definition FROM outboxd.flows JOIN outboxd.flow_versions USING (flow, version) WHERE removed_at IS NULL
