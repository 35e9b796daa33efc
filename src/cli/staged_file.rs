//! A file that gets its name only once it is complete.
