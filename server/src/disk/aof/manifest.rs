//! The list of an AOF folder's files, in Redis's format: a line such as `file appendonly.aof.1.base.rdb seq 1 type b`
//! for each. Replacing it is what commits a rewrite.

use std::fmt::Write as _;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use kiloslot_host::fs;
use kiloslot_proto::resp::split_words;

use crate::disk::files::{Draft, at, folder_of};

const MAX_BYTES: u64 = 16 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub name: String,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    /// A snapshot, or commands that build one.
    pub base: Option<Listed>,
    /// What happened since, oldest first.
    pub logs: Vec<Listed>,
    /// Files that a rewrite has replaced, yet to be deleted.
    pub replaced: Vec<Listed>,
}

impl Manifest {
    pub fn path(folder: &Path, stem: &str) -> PathBuf {
        folder.join(format!("{stem}.manifest"))
    }

    pub fn read(path: &Path) -> io::Result<Manifest> {
        let mut text = Vec::new();
        at(path, fs::File::open(path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut text)))?;
        at(path, Manifest::parse(&text).map_err(|why| io::Error::new(io::ErrorKind::InvalidData, why)))
    }

    pub fn parse(text: &[u8]) -> Result<Manifest, String> {
        let mut manifest = Manifest::default();
        for (number, line) in (1..).zip(text.split_inclusive(|&byte| byte == b'\n')) {
            if !line.starts_with(b"#") {
                manifest.add_line(line).map_err(|why| format!("line {number} {why}"))?;
            }
        }
        if manifest.files().next().is_none() { Err("the manifest lists no file".into()) } else { Ok(manifest) }
    }

    fn add_line(&mut self, line: &[u8]) -> Result<(), &'static str> {
        const MALFORMED: &str = "is not of the form `file NAME seq NUMBER type b|i|h`";
        let line = line.strip_suffix(b"\n").ok_or("is cut short")?;
        let words = split_words(line).filter(|words| words.len().is_multiple_of(2)).ok_or(MALFORMED)?;
        let field = |name: &str| {
            let pair = words.chunks(2).find(|pair| pair[0].eq_ignore_ascii_case(name.as_bytes()));
            pair.and_then(|pair| std::str::from_utf8(&pair[1]).ok()).ok_or(MALFORMED)
        };
        let sequence = field("seq")?.parse::<i64>().ok().and_then(|n| u64::try_from(n).ok()).ok_or(MALFORMED)?;
        let file = Listed { name: field("file")?.into(), sequence };
        if file.name.contains(['/', '\\', '\0']) || matches!(&*file.name, "" | "." | "..") {
            return Err("names a path, not a file of this folder");
        } else if self.files().chain(&self.replaced).any(|listed| listed.name == file.name) {
            return Err("names a file a second time");
        }
        match field("type")? {
            "b" if self.base.is_some() => return Err("names a second base"),
            "b" => self.base = Some(file),
            "i" if self.logs.last().is_some_and(|last| last.sequence >= sequence) => return Err("is out of order"),
            "i" => self.logs.push(file),
            "h" => self.replaced.push(file),
            _ => return Err(MALFORMED),
        }
        Ok(())
    }

    /// The files that make up the data, in the order in which they are loaded.
    pub fn files(&self) -> impl Iterator<Item = &Listed> {
        self.base.iter().chain(&self.logs)
    }

    /// The manifest after a rewrite. Its new files take the names of none that `folder` has.
    pub fn rewritten(&self, folder: &Path, stem: &str) -> Manifest {
        let next = |last: Option<&Listed>, ending: &str| {
            let first = last.map_or(1, |last| last.sequence + 1);
            let mut candidates =
                (first..).map(|sequence| Listed { name: format!("{stem}.{sequence}.{ending}"), sequence });
            candidates.find(|file| !fs::exists(folder.join(&file.name)))
        };
        Manifest {
            base: next(self.base.as_ref(), "base.rdb"),
            logs: next(self.logs.last(), "incr.aof").into_iter().collect(),
            replaced: self.files().chain(&self.replaced).cloned().collect(),
        }
    }

    pub fn write(&self, path: &Path) -> io::Result<()> {
        self.draft(folder_of(path))?.replace(path)
    }

    pub fn draft(&self, folder: &Path) -> io::Result<Draft> {
        let mut draft = Draft::create(folder)?;
        at(folder, draft.write_all(self.text().as_bytes())).map(|()| draft)
    }

    /// Deletes the replaced files, and then their lines. What fails is left for the next time.
    pub fn sweep(&mut self, path: &Path) {
        let listed = self.replaced.len();
        self.replaced.retain(|file| {
            let deleted = fs::remove_file(folder_of(path).join(&file.name));
            deleted.is_err_and(|error| error.kind() != io::ErrorKind::NotFound)
        });
        if self.replaced.len() < listed
            && let Err(error) = self.write(path)
        {
            tracing::warn!("the manifest still lists deleted files, which does no harm: {error}");
        }
    }

    fn text(&self) -> String {
        let mut text = String::new();
        for (files, kind) in [(self.base.as_slice(), 'b'), (&self.replaced, 'h'), (&self.logs, 'i')] {
            for Listed { name, sequence } in files {
                let is_plain = name.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(&byte));
                let name = if is_plain { name.clone() } else { format!("\"{}\"", name.as_bytes().escape_ascii()) };
                let _ = writeln!(text, "file {name} seq {sequence} type {kind}");
            }
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rewrite_replaces_every_file_and_takes_no_name_that_is_there() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("my log.4.incr.aof"), "").unwrap();
        let old = Manifest::parse(b"# note\nfile a seq 1 type b\ntype i seq 3 file b other field\n").unwrap();
        let new = old.rewritten(folder.path(), "my log");
        assert_eq!(
            new.text(),
            "file \"my log.2.base.rdb\" seq 2 type b\nfile a seq 1 type h\nfile b seq 3 type h\n\
             file \"my log.5.incr.aof\" seq 5 type i\n"
        );
        assert_eq!(Manifest::parse(new.text().as_bytes()), Ok(new));
    }

    #[test]
    fn a_wrong_line_is_named() {
        for (text, expected) in [
            ("", "the manifest lists no file"),
            ("file a seq 1 type b", "line 1 is cut short"),
            ("file ../a seq 1 type h\n", "line 1 names a path, not a file of this folder"),
            ("file a seq 1 type b\nfile b seq 2 type b\n", "line 2 names a second base"),
            ("file a seq 1 type b\nfile a seq 1 type h\n", "line 2 names a file a second time"),
            ("file a seq 2 type i\nfile b seq 1 type i\n", "line 2 is out of order"),
            ("file a seq x type i\n", "line 1 is not of the form `file NAME seq NUMBER type b|i|h`"),
        ] {
            assert_eq!(Manifest::parse(text.as_bytes()), Err(expected.into()));
        }
    }
}
