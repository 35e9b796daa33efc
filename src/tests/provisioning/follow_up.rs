//! Access arrives and ends on time, between two sweeps. Every time here is on the simulated clock.
