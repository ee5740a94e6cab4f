//! INFO's text, as it is being written.

use std::fmt::{Display, Write};

use kiloslot_proto::across::info::with_unit;

#[derive(Default)]
pub struct Info {
    text: String,
    title: &'static str,
}

impl Info {
    /// Begins a section, unless it is the one being written.
    pub fn section(&mut self, title: &'static str) {
        if std::mem::replace(&mut self.title, title) != title {
            let _ = write!(self.text, "{}# {title}\r\n", if self.text.is_empty() { "" } else { "\r\n" });
        }
    }

    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.text, "{name}:{value}\r\n");
    }

    pub fn zeros(&mut self, names: &[&str]) {
        names.iter().for_each(|name| self.field(name, 0));
    }

    pub fn size(&mut self, name: &str, bytes: usize) {
        self.field(name, bytes);
        self.field(format_args!("{name}_human"), with_unit(bytes));
    }

    pub fn into_text(self) -> String {
        self.text
    }
}
