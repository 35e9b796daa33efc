//! Discovered AWS accounts' tags and organizational units, and what happens when they cannot be read.
