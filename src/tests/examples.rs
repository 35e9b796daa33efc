//! What `appeals check` makes of discovered resources, tags and pinned versions, with no server.
