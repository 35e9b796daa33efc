//! One person's scheduled appeals.
