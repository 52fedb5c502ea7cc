//! What the command line, the benchmarks, the evaluation and the tests share.
//!
//! Every measurement has the same steps: set up a [`Mapping`], note its [`Departure`], let the
//! [`Call`]s [`take_turns`] while they are [`timed`], count the [`Arrivals`], and give the [`Spread`].
//!
//! Every error is an [`std::io::Error`] whose text can be shown to the user as it is.

mod ballast;
mod call;
mod cgroup;
mod counters;
mod full_tiers;
mod headroom;
mod machine;
mod mapping;
mod migrate;
mod placement;
mod preflight;
mod room;
mod sharers;
mod stats;
mod tenant;
mod text;
mod timing;
mod topology;

pub use ballast::Ballast;
pub use call::{Call, SYNC_NO_COPY};
pub use cgroup::{unified_cgroup_mount, Groups, Room};
pub use counters::{thread_faults, thread_usage, tlb_shootdowns, vmstat, Shootdowns};
pub use full_tiers::FullTiers;
pub use headroom::headroom;
pub use machine::Machine;
pub use mapping::{set_policy, Mapping, PageKind, HUGE_PAGE_SIZE, PAGE_SIZE};
pub use migrate::{mbind, migrate_pages, vacate, NodeMask};
pub use placement::{census, locate, locate_in, Arrivals, Departure};
pub use preflight::{check_call, preflight, Unfit};
pub use room::available_bytes;
pub use sharers::Sharers;
pub use stats::{quantile, Spread};
pub use tenant::{Layout, Tenant};
pub use text::{read_text, setting};
pub use timing::{take_turns, timed, with_spinner, RaiseOnDrop};
pub use topology::{free_hugetlb_pages, hugetlb_pool, parse_list, pin_thread, Node, Topology};

use std::{fmt::Display, fs, io};

/// Puts what was being done in front of an error.
fn context(doing: impl Display, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{doing}: {error}"))
}

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

fn read(path: &str) -> io::Result<String> {
    fs::read_to_string(path).map_err(|error| context(format_args!("cannot read {path}"), error))
}

/// What follows `label` on the first line that has it.
fn field<'a>(text: &'a str, label: &str) -> Option<&'a str> {
    text.lines()
        .find_map(|line| Some(line.split_once(label)?.1.trim()))
}
