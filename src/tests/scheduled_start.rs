//! Access that starts at a chosen time.
