//! The follow-up: one extra invocation that does what would otherwise wait for the next sweep.
