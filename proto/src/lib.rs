//! The vocabulary that Kiloslot's processes share.
