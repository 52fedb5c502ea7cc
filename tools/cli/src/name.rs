//! Names of processes and files. Their owners choose them, and may put any byte in them.

use std::{fmt::Write, os::unix::ffi::OsStrExt, path::Path};

/// One line of valid text that can't steer a terminal. Each byte that would is written as `\x1b`.
pub fn text(name: &[u8]) -> String {
    let mut text = String::new();
    let escape = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    };
    for chunk in name.utf8_chunks() {
        for letter in chunk.valid().chars() {
            match steers(letter) {
                true => escape(&mut text, letter.encode_utf8(&mut [0; 4]).as_bytes()),
                false => text.push(letter),
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

pub fn of_path(path: &Path) -> String {
    text(path.as_os_str().as_bytes())
}

/// Controls, and what ends a line or turns its direction round.
fn steers(letter: char) -> bool {
    letter.is_control()
        || matches!(letter, '\u{61c}' | '\u{200e}' | '\u{200f}')
        || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::text;

    #[test]
    fn only_what_is_no_text_is_escaped() {
        assert_eq!(
            text("Größe 数据 \"a\".db".as_bytes()),
            "Größe 数据 \"a\".db"
        );
        assert_eq!(text(b"\x1b[2J\n\x7f"), r"\x1b[2J\x0a\x7f");
        assert_eq!(text(b"a\xff\xc3"), r"a\xff\xc3");
        assert_eq!(text("\u{9b}\u{202e}".as_bytes()), r"\xc2\x9b\xe2\x80\xae");
    }
}
