//! Saying that a figure is not known, in answers whose numbers cannot be `null`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The names of the fields beside this one whose figures are not known now. They hold 0, an earlier figure or a part
/// of the true one, and should not be shown.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Unknown(Vec<String>);

impl Unknown {
    /// Those of the fields that are paired with `true`.
    pub fn among<const N: usize>(fields: [(&str, bool); N]) -> Self {
        Self(fields.into_iter().filter(|(_, is_unknown)| *is_unknown).map(|(name, _)| name.into()).collect())
    }

    /// The figure of the field with this name, if it is known.
    pub fn check<T>(&self, name: &str, figure: T) -> Option<T> {
        (!self.0.iter().any(|unknown| unknown == name)).then_some(figure)
    }
}
