//! Exports, from the command line and the page, and the filters that auditors use.
