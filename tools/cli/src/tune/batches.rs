//! Which of the batch sizes that were asked for make the kernel do different things.

use move_pages2::{Flags, PAGE_SIZE};
use move_pages2_numa::PageKind;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// The most base pages in a batch with `LIVE`.
const LIVE_LIMIT: u32 = 512;

/// A size that is not tried, because it acts as one that is.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Equivalent {
    pub batch: u32,
    pub same_as: u32,
}

#[derive(Default)]
pub struct Batches {
    /// In ascending order.
    pub tried: Vec<u32>,
    pub equivalent: Vec<Equivalent>,
}

impl Batches {
    /// Of the sizes that put equally many of the buffer's pages in a batch, keeps the smallest.
    pub fn choose(asked: &[u32], bytes: usize, kind: PageKind, flags: Flags) -> Self {
        // A huge page is never split to fit a batch.
        let held =
            |batch: u32| (batch as usize * PAGE_SIZE / kind.size()).clamp(1, bytes / kind.size());
        let mut batches = Self::default();
        for &batch in BTreeSet::from_iter(asked) {
            let capped = match flags.contains(Flags::LIVE) {
                true => batch.min(LIVE_LIMIT),
                false => batch,
            };
            let same_as = match batches.tried.last() {
                Some(&smaller) if held(smaller) == held(capped) => smaller,
                _ => {
                    batches.tried.push(capped);
                    capped
                }
            };
            if same_as != batch {
                batches.equivalent.push(Equivalent { batch, same_as });
            }
        }
        batches
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use PageKind::{Hugetlb, Small, Thp};

    #[test]
    fn equivalent_sizes_are_tried_once() {
        let asked = [4096, 32, 512, 512, 1000, 1024, 65_536];
        for (mib, kind, flags, tried) in [
            (
                512,
                Small,
                Flags::NONE,
                &[32, 512, 1000, 1024, 4096, 65_536][..],
            ),
            (4, Small, Flags::NONE, &[32, 512, 1000, 1024]),
            (512, Small, Flags::LIVE, &[32, 512]),
            (16, Thp, Flags::NONE, &[32, 1024, 4096]),
            (64, Hugetlb, Flags::LIVE, &[32]),
        ] {
            let batches = Batches::choose(&asked, mib << 20, kind, flags);
            assert_eq!(batches.tried, tried);
            assert_eq!(batches.equivalent.len(), 6 - tried.len());
        }
    }

    #[test]
    fn live_never_tries_a_size_that_it_would_cap() {
        let batches = Batches::choose(&[65_536], 64 << 20, Small, Flags::LIVE);
        let Equivalent { batch, same_as } = batches.equivalent[0];
        assert_eq!((batches.tried, batch, same_as), (vec![512], 65_536, 512));
    }
}
