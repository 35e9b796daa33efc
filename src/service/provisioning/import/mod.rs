//! Import: turns access that was given elsewhere into grants. It changes nothing at the target.
//!
//! The access comes from a read of a provider's target ([`from_target`]) or from a list ([`from_list`]). Either way,
//! each grant is stored in one transaction with its bindings, which are `Ours` from then on ([`adopt`]). A request does
//! what it has time for and says where to continue, and repeating it imports nothing twice.

mod adopt;
mod from_list;
mod from_target;
mod importer;

pub use from_list::ListedGrant;
pub use from_target::Selection;
pub use importer::{Import, Skipped};
