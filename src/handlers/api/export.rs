//! The rows of an export, with the filters of the lists.
