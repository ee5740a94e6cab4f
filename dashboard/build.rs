//! Lists the files of `web/` for `src/page.rs`, so that a new one needs no mention in Rust.

#![expect(clippy::disallowed_methods, reason = "it runs at build time")]

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=web");
    let mut files = Vec::new();
    list(Path::new("web"), &mut files)?;
    files.sort();
    let row = |file: &PathBuf| {
        let route = file.strip_prefix("web").unwrap_or(file);
        format!("({route:?}, include_str!(concat!(env!(\"CARGO_MANIFEST_DIR\"), \"/\", {file:?}))),\n")
    };
    let rows: String = files.iter().map(row).collect();
    fs::write(Path::new(&env::var_os("OUT_DIR").unwrap_or_default()).join("web.rs"), format!("&[\n{rows}]"))
}

fn list(folder: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            list(&path, files)?;
        } else if path.extension().is_some_and(|kind| ["html", "css", "js", "svg"].iter().any(|known| kind == *known)) {
            files.push(path);
        }
    }
    Ok(())
}
