//! Why a command failed, and the exit code that says so.

use move_pages2_numa::Unfit;
use serde::{Deserialize, Serialize};
use std::io;

pub const EXIT_CODES: &str = "\
Exit codes:
  0  success
  1  a system error
  2  bad arguments
  3  the kernel has no move_pages2, or seccomp bars it
  4  move_pages2 is switched off
  5  fewer than two usable nodes
  6  not enough memory on a node, or in the control group
  7  some pages did not move; for tune, with every setting
  8  a process does not exist, has no memory, or exited or called exec meanwhile
  9  no right to a process's memory, or to idle page tracking
 10  the kernel has no idle page tracking
130  stopped by Ctrl-C (143: by SIGTERM)";

/// Each value is the exit code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    System = 1,
    Usage = 2,
    NoCall = 3,
    SwitchedOff = 4,
    TooFewNodes = 5,
    NoMemory = 6,
    PagesStuck = 7,
    NoProcess = 8,
    Denied = 9,
    NoIdleTracking = 10,
    Interrupted = 130,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failure {
    pub cause: Cause,
    pub message: String,
}

impl Failure {
    pub fn new(cause: Cause, message: impl ToString) -> Self {
        Self {
            cause,
            message: message.to_string(),
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::OutOfMemory => Self::new(Cause::NoMemory, error),
            _ => Self::new(Cause::System, error),
        }
    }
}

impl From<Unfit> for Failure {
    fn from(unfit: Unfit) -> Self {
        let cause = match unfit {
            Unfit::NoCall | Unfit::Filtered => Cause::NoCall,
            Unfit::SwitchedOff => Cause::SwitchedOff,
            Unfit::NoTopology(_) | Unfit::TooFewNodes { .. } => Cause::TooFewNodes,
        };
        Self::new(cause, unfit)
    }
}
