//! Sizes in bytes, as people write and read them.

use std::collections::BTreeMap;

/// Takes `4096`, `64M`, `1.5g` or `2 GiB`. Every unit is a power of 1024.
pub fn parse(text: &str) -> Result<usize, String> {
    let text = text.trim().to_ascii_lowercase();
    let number = text.trim_end_matches(char::is_alphabetic);
    let shift = match &text[number.len()..] {
        "" | "b" => 0,
        "k" | "kb" | "kib" => 10,
        "m" | "mb" | "mib" => 20,
        "g" | "gb" | "gib" => 30,
        "t" | "tb" | "tib" => 40,
        _ => return Err("expected a size such as 64M or 2G".into()),
    };
    let number: f64 = number
        .trim()
        .parse()
        .map_err(|_| "expected a size such as 64M or 2G")?;
    let bytes = number * (1u64 << shift) as f64;
    if !(4096.0..=(1u64 << 47) as f64).contains(&bytes) {
        return Err("expected between 4K and 128T".into());
    }
    Ok(bytes as usize)
}

pub fn show(bytes: u64) -> String {
    match bytes {
        0 => "0".into(),
        1..0x10_0000 => format!("{} KiB", bytes.div_ceil(1 << 10)),
        0x10_0000..0x4000_0000 => format!("{} MiB", bytes >> 20),
        _ => format!("{:.1} GiB", bytes as f64 / f64::from(1 << 30)),
    }
}

/// As [`show`], to a tenth of a MiB.
pub fn fine(bytes: u64) -> String {
    match bytes {
        0x10_0000..0x4000_0000 => format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20)),
        _ => show(bytes),
    }
}

/// For a table, in which a 0 would catch the eye.
pub fn cell(bytes: u64) -> String {
    match bytes {
        0 => "-".into(),
        _ => fine(bytes),
    }
}

/// The size of a page: `4K`, `2M` or `1G`.
pub fn short(bytes: u64) -> String {
    match bytes {
        ..0x10_0000 => format!("{}K", bytes >> 10),
        0x10_0000..0x4000_0000 => format!("{}M", bytes >> 20),
        _ => format!("{}G", bytes >> 30),
    }
}

/// As `8 KiB on node 0, 2.0 MiB on node 1`.
pub fn on_nodes(nodes: &BTreeMap<u32, u64>) -> String {
    let each = (nodes.iter()).map(|(node, &bytes)| format!("{} on node {node}", fine(bytes)));
    Vec::from_iter(each).join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn common_spellings_are_understood() {
        for text in ["1572864", "1536k", "1.5M", "1.5 MiB", " 1.5mb "] {
            assert_eq!(parse(text), Ok(1_572_864), "{text}");
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in [
            "", "M", "0", "64", "-1G", "1,5G", "3X", "nan", "inf", "1e30", "4é",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
