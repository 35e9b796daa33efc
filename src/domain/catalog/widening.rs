//! Decides whether a change to one value of the catalog widens access: whether more people can get it, or get more,
//! for longer or with less review.
//!
//! Only a change that is known to be harmless goes unmarked, so a field without a rule here "may widen".
