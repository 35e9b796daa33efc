//! Approving for less time than was requested.
