//! Messages about scheduled starts and shortened approvals.
