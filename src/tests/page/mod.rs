//! The page, through gateway events. `tests/browser` drives it in Chromium.

mod asking;
mod audit;
pub mod browser;
mod deciding;
mod drift;
mod guards;
mod inbox;
mod issuers;
mod provider;
mod recovering;
mod scheduling;
mod search;
pub mod sign_in;
