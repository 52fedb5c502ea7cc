//! What the agreeing cases contained, so that a run can't pass by meeting too little.

use crate::space::Kind;
use libc::{EACCES, EBUSY, EFAULT, ENODEV, ENOENT, EXDEV};
use std::collections::BTreeMap;
use std::fmt;

const ERRORS: [(i32, &str); 6] = [
    (EACCES, "EACCES"),
    (EBUSY, "EBUSY"),
    (EFAULT, "EFAULT"),
    (ENODEV, "ENODEV"),
    (ENOENT, "ENOENT"),
    (EXDEV, "EXDEV"),
];

#[derive(Default)]
pub struct Coverage {
    pub statuses: BTreeMap<i32, usize>,
    /// Base pages that changed node.
    pub moved: BTreeMap<Kind, usize>,
    /// Large folios with several targets, in requests that fit one round.
    pub divided: BTreeMap<Kind, usize>,
    /// The same in longer runs, where the end of a round cuts the folio.
    pub cut: BTreeMap<Kind, usize>,
}

impl Coverage {
    pub fn gaps(&self, nodes: &[i32]) -> Vec<String> {
        let errors = ERRORS.map(|(errno, name)| (-errno, name.to_owned()));
        let statuses = nodes
            .iter()
            .map(|&node| (node, format!("node {node}")))
            .chain(errors);
        let unseen = statuses.filter(|(status, _)| !self.statuses.contains_key(status));
        let mut gaps = Vec::from_iter(unseen.map(|(_, name)| name));
        for kind in Kind::ALL {
            let is_large = kind.pages_per_folio() > 1;
            for (due, seen, how) in [
                (true, &self.moved, "moved"),
                (is_large, &self.divided, "with several targets"),
                (is_large, &self.cut, "cut by a round"),
            ] {
                if due && !seen.contains_key(&kind) {
                    gaps.push(format!("{kind:?} {how}"));
                }
            }
        }
        gaps
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let placed: usize = self.statuses.range(0..).map(|(_, count)| count).sum();
        write!(
            f,
            "{} entries: {placed} placed",
            self.statuses.values().sum::<usize>()
        )?;
        for (errno, name) in ERRORS {
            write!(f, ", {} {name}", self.statuses.get(&-errno).unwrap_or(&0))?;
        }
        write!(f, "\n4 KiB pages that changed node: {:?}", self.moved)?;
        write!(
            f,
            "\nfolios with several targets in one round: {:?}",
            self.divided
        )?;
        write!(f, "\nand cut by the end of a round: {:?}", self.cut)
    }
}
