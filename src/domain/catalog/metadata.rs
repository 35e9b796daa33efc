//! What discovery records about an AWS account under `details.__metadata`, and how expressions are kept from
//! mistaking an account that was never read for one without tags.
