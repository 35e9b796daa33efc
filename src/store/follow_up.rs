//! The follow-up's record, and the slots that are about to be due.
