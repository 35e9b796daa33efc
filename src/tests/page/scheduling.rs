//! A later start and a shorter approval, on the page.
