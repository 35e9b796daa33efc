//! The follow-up: an invocation that finishes provisioning, and starts and ends grants, between two sweeps.
