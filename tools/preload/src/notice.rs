//! What the library says on standard error.

use crate::sys;
use std::fmt::Display;
use std::io::{Cursor, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub fn bad_value(name: &str, value: &str, error: &dyn Display) {
    let mut line = Cursor::new([0; 320]);
    let _ = writeln!(
        line,
        "libmove_pages2_preload: {name} is '{value:.40}': {error}; using move_pages"
    );
    say(&line.get_ref()[..line.position() as usize]);
}

/// Says, once in a process, that a move goes without the `EXCHANGE` that was asked for.
pub fn may_evict() {
    static SAID: AtomicBool = AtomicBool::new(false);
    if !SAID.swap(true, Relaxed) {
        say(b"libmove_pages2_preload: MOVE_PAGES2_EXCHANGE can't apply to a move, which may evict memory\n");
    }
}

fn say(line: &[u8]) {
    let (start, len) = (line.as_ptr() as usize, line.len());
    // A closed stderr is no reason to stop the program.
    // SAFETY: The kernel reads only the line.
    let _ = unsafe { sys::call(libc::SYS_write, [libc::STDERR_FILENO as usize, start, len]) };
}
