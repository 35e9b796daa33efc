//! A role's instructions and URL: what may be saved, and where an active grant shows them.
