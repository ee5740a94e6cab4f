//! The `kiloslot` binary.

fn main() {}
