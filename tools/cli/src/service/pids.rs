//! Pids, as `pidof`, `pgrep` and people write them.

use crate::failure::{Cause, Failure};
use crate::name;

/// Each argument may hold several, with commas or white space between them.
pub fn parse(arguments: &[String]) -> Result<Vec<u32>, Failure> {
    let mut pids = Vec::new();
    for argument in arguments {
        let words = argument.split(|letter: char| letter == ',' || letter.is_whitespace());
        let words = Vec::from_iter(words.filter(|word| !word.is_empty()));
        if words.is_empty() {
            return Err(bad(argument, "it is empty; is the service running?"));
        }
        for word in words {
            pids.push(number(word).map_err(|why| bad(word, why))?);
        }
    }
    Ok(pids)
}

fn bad(word: &str, why: &str) -> Failure {
    let word = name::text(word.as_bytes());
    Failure::new(Cause::Usage, format!("bad pid '{word}': {why}"))
}

fn number(word: &str) -> Result<u32, &'static str> {
    let parsed = match word.strip_prefix("0x").or(word.strip_prefix("0X")) {
        Some(digits) => i32::from_str_radix(digits, 16),
        None => word.parse(),
    };
    match parsed {
        // One reading or the other would move a stranger's memory.
        Ok(8..) if word.starts_with('0') && !word.contains(['x', 'X']) => {
            Err("migratepages would read that as octal; leave the leading zeros out")
        }
        Ok(pid @ 1..) => Ok(pid as u32),
        _ if word.starts_with(char::is_alphabetic) => {
            Err("expected a number; for a program's name, use $(pidof NAME) or --cgroup")
        }
        _ => Err("expected a number from 1 to 2147483647"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_are_read_as_tools_print_them() {
        for text in [
            "7 31",
            "7,31",
            " 7\n31\n",
            "7, 31,",
            "7\r\n31\r\n",
            "+7\t0x1f",
        ] {
            assert_eq!(parse(&[text.into()]).unwrap(), [7, 31], "{text:?}");
        }
    }

    #[test]
    fn what_may_name_another_process_is_refused() {
        for text in [
            "",
            " ,",
            "0",
            "-1",
            "010",
            "12x",
            "1-3",
            "1.5",
            "4294967297",
            "redis",
        ] {
            let failure = parse(&["1".into(), text.into()]).unwrap_err();
            assert!(failure.message.starts_with("bad pid"), "{text:?}");
        }
    }
}
