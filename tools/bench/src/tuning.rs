//! The options that set the mode and the batch size.

use anyhow::{ensure, Result};
use clap::{value_parser, Args, ValueEnum};
use libc::c_int;
use move_pages2::Flags;
use move_pages2_numa::{Call, SYNC_NO_COPY};
use serde::{Deserialize, Serialize};
use std::fmt;

/// The modes that keep the contents, with the call's values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    #[value(alias = "0")]
    Async = 0,
    #[value(alias = "1")]
    SyncLight = 1,
    #[value(alias = "2")]
    Sync = 2,
}

pub const DEFAULT_BATCH: c_int = 512;
pub const MAX_BATCH: i64 = 65_536;

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Async => "ASYNC",
            Self::SyncLight => "SYNC_LIGHT",
            Self::Sync => "SYNC",
        })
    }
}

/// The arguments that `move_pages` lacks.
#[derive(Clone, Copy, Debug, PartialEq, Args, Serialize, Deserialize)]
pub struct Tuning {
    /// The mode of move_pages2
    #[arg(long, value_enum, default_value = "async")]
    pub mode: Mode,
    /// The batch size of move_pages2
    #[arg(long, default_value_t = DEFAULT_BATCH, value_parser = value_parser!(c_int).range(1..=MAX_BATCH))]
    pub batch: c_int,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            mode: Mode::Async,
            batch: DEFAULT_BATCH,
        }
    }
}

impl Tuning {
    pub fn call(self) -> Call {
        Call::MovePages2 {
            mode: self.mode as c_int,
            batch: self.batch,
        }
    }

    /// The same with `LIVE`.
    pub fn live(self) -> Call {
        self.with(Flags::LIVE)
    }

    /// The same with `EXCHANGE`, if the kernel has it.
    pub fn exchange(self) -> Result<Call> {
        let flag = Flags::EXCHANGE;
        ensure!(flag.is_supported(), "this kernel lacks the flag {flag}");
        Ok(self.with(flag))
    }

    fn with(self, flags: Flags) -> Call {
        Call::MovePages2 {
            mode: self.mode as c_int | flags.bits(),
            batch: self.batch,
        }
    }

    /// Mode 3, with this batch size.
    pub fn no_copy(self) -> Call {
        Call::MovePages2 {
            mode: SYNC_NO_COPY,
            batch: self.batch,
        }
    }
}
