//! Each run has a process of its own, so that it shares no static with another, may leak, and may crash.

use std::io::{self, Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::run::{Report, run};
use crate::world::trace::Detail;

/// A run that takes longer is stuck in a loop, or on a lock.
const LONGEST_RUN_SECONDS: u32 = 600;

static SEED: AtomicU64 = AtomicU64::new(0);

/// Takes the place of libc's. std keys each thread's hash maps from it, and tokio's `select!` draws from those keys.
///
/// # Safety
/// `buffer` has room for `len` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut u8, len: usize, _flags: libc::c_uint) -> isize {
    let mut rng = fastrand::Rng::with_seed(SEED.load(Ordering::Relaxed));
    // SAFETY: the caller keeps the contract.
    (0..len).for_each(|at| unsafe { buffer.add(at).write(rng.u8(..)) });
    len as isize
}

/// # Safety
/// The process has no other thread.
pub unsafe fn run_apart(seed: u64, detail: Detail) -> io::Result<Report> {
    let (mut reader, writer) = io::pipe()?;
    io::stdout().flush()?;
    // SAFETY: with one thread, the child finds no lock held.
    let child = unsafe { libc::fork() };
    match child {
        -1 => return Err(io::Error::last_os_error()),
        // SAFETY: the child has one thread too.
        0 => unsafe { run_as_child(seed, detail, writer) },
        _ => drop(writer),
    }
    let (mut json, mut status) = (Vec::new(), 0);
    reader.read_to_end(&mut json)?;
    // SAFETY: the pointer is to a live number.
    unsafe { libc::waitpid(child, &mut status, 0) };
    let crash = || Report {
        violation: Some(format!("the run has crashed: {}", ExitStatus::from_raw(status))),
        ..Report::default()
    };
    Ok(serde_json::from_slice(&json).unwrap_or_else(|_| crash()))
}

/// # Safety
/// The process has no other thread.
#[expect(clippy::disallowed_methods, reason = "a new thread has drawn no keys for its hash maps")]
unsafe fn run_as_child(seed: u64, detail: Detail, pipe: io::PipeWriter) -> ! {
    let end = move |report: Report| -> ! {
        let _ = (&pipe).write_all(&serde_json::to_vec(&report).unwrap_or_default());
        let _ = io::stdout().flush();
        // SAFETY: it has no preconditions.
        unsafe { libc::_exit(0) }
    };
    let end = &*Box::leak(Box::new(end));
    SEED.store(seed, Ordering::Relaxed);
    // SAFETY: no other thread reads the environment, and the alarm has no handler.
    unsafe {
        let settings = std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"KILOSLOT_"));
        settings.for_each(|(name, _)| std::env::remove_var(name));
        libc::alarm(LONGEST_RUN_SECONDS);
    }
    std::panic::set_hook(Box::new(|panic| end(Report { violation: Some(panic.to_string()), ..Report::default() })));
    let _ = std::thread::spawn(move || end(run(seed, detail))).join();
    std::process::abort()
}
