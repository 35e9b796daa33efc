//! `appeals apply --prune`.
