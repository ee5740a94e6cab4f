//! Starts real processes for tests and talks to them.
