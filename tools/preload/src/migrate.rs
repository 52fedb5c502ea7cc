//! One call of `migrate_pages`, and how `move_pages2` can answer it.
//!
//! Linux empties one node after the other, and so does this. Where a page fails, the real function
//! takes that pair of nodes again. So any result but 0 is made of its own.

use crate::mover::{Mover, Swept};
use crate::process::{is_caller, with_pidfd, CALLER};
use crate::{feature, nodes::Nodes, settings::Settings, sys};
use libc::{c_int, c_long, c_ulong};
use move_pages2::raw::{self, Range, RANGE_FROM};
use move_pages2::Flags;

/// The length that names all of an address space.
const ALL: u64 = u64::MAX;

#[derive(Clone, Copy)]
pub struct Migrate {
    pub pid: c_int,
    pub max_node: c_ulong,
    pub from: *const c_ulong,
    pub to: *const c_ulong,
}

impl Migrate {
    /// Returns `migrate_pages`' result or errno, or `None` if the `real` function must answer.
    ///
    /// # Safety
    ///
    /// As for [`crate::migrate_pages`].
    pub unsafe fn redirect(
        self,
        settings: Settings,
        real: impl Fn(Self) -> c_long,
    ) -> Option<Result<c_long, c_int>> {
        // It looks for the process only after it has accepted both masks.
        let accepts_masks = || real(Self { pid: -1, ..self }) == -1 && sys::errno() == libc::ESRCH;
        if !feature::RANGES.is_there() || !accepts_masks() {
            return None;
        }
        // SAFETY: The kernel has just accepted them.
        let from = &unsafe { Nodes::read(self.from, self.max_node) };
        // SAFETY: As above.
        let to = &unsafe { Nodes::read(self.to, self.max_node) };
        // Linux drops the other targets, or refuses them.
        if !to.are_allowed() {
            return None;
        }
        let flags = match raw::may_move_all() {
            true => Flags::SHARED,
            false => Flags::NONE,
        };
        let mover = |pidfd| Mover::new(pidfd, settings, flags);
        match is_caller(self.pid) {
            true => self.move_pairs(mover(CALLER), from, to, &real),
            false => with_pidfd(self.pid, |pidfd| {
                let mover = mover(pidfd);
                mover.may_use(to).then_some(())?;
                self.move_pairs(mover, from, to, &real)
            }),
        }
    }

    /// Without a pair nothing has checked the rights, so that gives `None`.
    // One copy of it takes less stack than two.
    #[inline(never)]
    fn move_pairs(
        self,
        mover: Mover,
        from: &Nodes,
        to: &Nodes,
        real: &impl Fn(Self) -> c_long,
    ) -> Option<Result<c_long, c_int>> {
        let (mut pairs, mut unmoved) = (Pairs::new(from, to), None);
        for (source, target) in &mut pairs {
            let left = match empty(mover, source, target) {
                Swept { done: ALL, .. } => 0,
                // The target exists, so it is the source that doesn't.
                swept if swept.error == -libc::ENODEV => continue,
                _ => self.pass_on(source, target, real),
            };
            if left < 0 {
                return Some(Err(sys::errno()));
            }
            unmoved = Some((unmoved.unwrap_or(0) + left).min(c_int::MAX.into()));
        }
        unmoved.map(Ok)
    }

    // Its masks take no stack while others are in use.
    #[inline(never)]
    fn pass_on(self, source: c_int, target: c_int, real: &impl Fn(Self) -> c_long) -> c_long {
        let (mut from, mut to) = (Nodes::default(), Nodes::default());
        from.insert(source);
        to.insert(target);
        real(Self {
            max_node: Nodes::MAX_NODE,
            from: from.as_ptr(),
            to: to.as_ptr(),
            ..self
        })
    }
}

fn empty(mover: Mover, from: c_int, to: c_int) -> Swept {
    let all = Range {
        len: ALL,
        to,
        from,
        flags: RANGE_FROM,
        ..Range::default()
    };
    mover.sweep(&all)
}

/// Each old node with its new one, in Linux's order.
///
/// The nth old node goes to the nth new one, and the new ones start over when they run out. If the
/// sets differ in size, a node that is in both keeps its pages. A node is emptied before it is
/// filled.
struct Pairs<'a> {
    from: &'a Nodes,
    to: &'a Nodes,
    left: Nodes,
}

impl<'a> Pairs<'a> {
    fn new(from: &'a Nodes, to: &'a Nodes) -> Self {
        let mut left = from.clone();
        if from.iter().count() != to.iter().count() {
            to.iter().for_each(|node| left.remove(node));
        }
        Self { from, to, left }
    }
}

impl Iterator for Pairs<'_> {
    type Item = (c_int, c_int);

    fn next(&mut self) -> Option<Self::Item> {
        let (mut targets, mut chosen) = (self.to.iter(), None);
        for source in self.from.iter() {
            let target = targets.next().or_else(|| {
                targets = self.to.iter();
                targets.next()
            })?;
            if self.left.contains(source) && source != target {
                chosen = Some((source, target));
                if !self.left.contains(target) {
                    break;
                }
            }
        }
        self.left.remove(chosen?.0);
        chosen
    }
}
