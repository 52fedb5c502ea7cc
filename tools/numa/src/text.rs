//! Text files: the kernel's, and those that have been through an editor or a Windows shell.

use crate::invalid;
use std::{fs, io, path::Path};

/// Reads UTF-8, or the encoding that a byte-order mark names. The mark is left out.
pub fn read_text(path: &Path) -> io::Result<String> {
    decode(&fs::read(path)?)
}

/// A file of the kernel's. It is empty if the kernel lacks the feature.
pub fn setting(path: impl AsRef<Path>) -> String {
    let bytes = fs::read(path).unwrap_or_default();
    String::from_utf8_lossy(&bytes).trim().into()
}

fn decode(bytes: &[u8]) -> io::Result<String> {
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.into()).ok(),
    };
    text.ok_or_else(|| invalid("it is neither UTF-8 nor UTF-16 with a byte-order mark".into()))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let units = bytes.chunks(2).map(|pair| pair.try_into().ok().map(unit));
    String::from_utf16(&units.collect::<Option<Vec<_>>>()?).ok()
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn a_mark_names_the_encoding() {
        for bytes in [
            &b"{\xc2\xb5"[..],
            b"\xef\xbb\xbf{\xc2\xb5",
            b"\xff\xfe{\0\xb5\0",
            b"\xfe\xff\0{\0\xb5",
        ] {
            assert_eq!(decode(bytes).unwrap(), "{µ", "{bytes:?}");
        }
    }

    #[test]
    fn other_bytes_are_refused() {
        for bytes in [&b"{\xb5"[..], b"\xff\xfe{", b"\xff\xfe\0\xd8"] {
            let error = decode(bytes).unwrap_err();
            assert!(error.to_string().contains("neither UTF-8"), "{bytes:?}");
        }
    }
}
