//! Exports of grants and appeals. The page writes a file itself. The command line gets the same rows from the API,
//! a page at a time, and writes them with the same code.

pub mod columns;
pub mod file;
