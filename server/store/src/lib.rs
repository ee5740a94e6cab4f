//! The storage server's copy-on-write data structures.
