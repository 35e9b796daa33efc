//! Compares two states of a catalog record, value by value. The catalog's history and `apply` both show the result.
