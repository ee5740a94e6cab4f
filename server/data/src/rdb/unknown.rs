//! Stepping over what we cannot hold: modules' data, and Redis's arrays.
//!
//! ```text
//! a module's data:  parts, each with a tag that says how it is laid out | 0
//! an array:         count | 0, or 1 and where the next insert goes | for each element: index, tag, value
//! ```

use super::error::{Fault, Result};
use super::input::Input;

/// Starts after the module's id.
pub fn skip_module_data(input: &mut Input) -> Result<()> {
    loop {
        match input.length()? {
            0 => return Ok(()),
            1 | 2 => _ = input.length()?,
            3 => _ = input.take(size_of::<f32>())?,
            4 => _ = input.double()?,
            5 => _ = input.string()?,
            _ => return Err(Fault::Corrupt("a module's data has a part of an unknown kind")),
        }
    }
}

pub fn skip_array(input: &mut Input) -> Result<()> {
    let count = input.length()?;
    if input.length()? != 0 {
        input.length()?;
    }
    for _ in 0..count {
        let _index = input.length()?;
        match input.length()? {
            0 | 3 => _ = input.string()?,
            1 | 2 => _ = input.take(size_of::<u64>())?,
            _ => return Err(Fault::Corrupt("an array has an element of an unknown kind")),
        }
    }
    Ok(())
}
