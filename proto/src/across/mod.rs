//! How a proxy presents many servers as one Redis in CONFIG and INFO.

pub mod info;
pub mod settings;
