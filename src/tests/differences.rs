//! The values before and after a change, and what widens access, in the catalog's history and in `apply`.
