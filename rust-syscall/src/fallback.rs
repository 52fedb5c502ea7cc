//! `move_pages(2)`, driven until every entry has a true status.
//!
//! That call gathers a *run* of entries with one target, migrates it, and then stores the run's
//! statuses. At a bad node, or at a run in which any page fails, it stops and stores nothing more.
//! It also moves a large folio whole, once for each run that names it, and calls each a success.
//!
//! So each target gets calls of its own here. A page that has changed node before its target's
//! turn went along with the rest of its folio, and stays there: no folio is copied twice.

use crate::stock::{self, query};
use crate::{raw, touch, Flags, PageError, Status};
use libc::{c_int, EFAULT, ENOENT, EXDEV};
use std::collections::HashMap;
use std::io;

/// An address that no process can map.
pub(crate) const NOWHERE: usize = usize::MAX;

/// Returns how many entries failed. The slices are equally long.
pub(crate) fn move_pages(
    pages: &[usize],
    nodes: &[u32],
    status: &mut [Status],
    flags: Flags,
) -> io::Result<usize> {
    let page_size = stock::page_size();
    let untouchable = match flags.contains(Flags::POPULATE) {
        true => touch::populate(pages, page_size)?,
        false => Vec::new(),
    };
    let mut request = Request {
        pages,
        nodes,
        status,
        reach: raw::reach(flags),
        page_size,
    };
    for pass in request.passes() {
        request.carry_out(&pass)?;
    }
    for (page, status) in pages.iter().zip(status.iter_mut()) {
        if *status == Status(-ENOENT)
            && untouchable
                .binary_search(&(page - page % page_size))
                .is_ok()
        {
            *status = Status(-EFAULT);
        }
    }
    Ok(status.iter().filter(|entry| entry.node().is_err()).count())
}

/// The methods take entries as indices into these.
struct Request<'a> {
    pages: &'a [usize],
    nodes: &'a [u32],
    status: &'a mut [Status],
    /// The flag for `move_pages`.
    reach: c_int,
    page_size: usize,
}

impl Request<'_> {
    /// Divides the entries so that no base page has two targets in one pass, and a page's targets
    /// keep their order. There is always a pass, so that an empty request meets seccomp too.
    fn passes(&self) -> Vec<Vec<usize>> {
        if self.nodes.windows(2).all(|pair| pair[0] == pair[1]) {
            return vec![(0..self.pages.len()).collect()];
        }
        // Counted from the end, so that one pass holds the last target of every page.
        let mut passes = vec![Vec::new()];
        let mut later = HashMap::new();
        for (entry, (page, &node)) in self.pages.iter().zip(self.nodes).enumerate().rev() {
            let (target, pass) = later.entry(page / self.page_size).or_insert((node, 0));
            if *target != node {
                (*target, *pass) = (node, *pass + 1);
            }
            if *pass == passes.len() {
                passes.push(Vec::new());
            }
            passes[*pass].push(entry);
        }
        passes.iter_mut().for_each(|pass| pass.reverse());
        passes.reverse();
        passes
    }

    /// The entries of each target. The targets keep the order in which they first appear, since
    /// one's moves may make room for the next.
    fn groups(&self, entries: &[usize]) -> Vec<(u32, Vec<usize>)> {
        let (mut groups, mut positions) = (Vec::new(), HashMap::new());
        for &entry in entries {
            let node = self.nodes[entry];
            let position = *positions.entry(node).or_insert_with(|| {
                groups.push((node, Vec::new()));
                groups.len() - 1
            });
            groups[position].1.push(entry);
        }
        groups
    }

    fn carry_out(&mut self, entries: &[usize]) -> io::Result<()> {
        let groups = self.groups(entries);
        if let Some(((node, first), others)) = groups.split_first() {
            let origins = others.iter().map(|(_, group)| self.locate(group));
            let origins = origins.collect::<io::Result<Vec<_>>>()?;
            self.send(first, *node)?;
            for ((node, group), origins) in others.iter().zip(origins) {
                self.send_unmoved(group, &origins, *node)?;
            }
        }
        self.correct(entries)
    }

    /// Sends the entries whose pages are still at their `origins`, and refuses the others.
    fn send_unmoved(&mut self, entries: &[usize], origins: &[Status], node: u32) -> io::Result<()> {
        let (mut unmoved, mut taken) = (Vec::new(), Vec::new());
        for ((&entry, origin), now) in entries.iter().zip(origins).zip(self.locate(entries)?) {
            match (origin.node(), now.node()) {
                (Ok(origin), Ok(now)) if origin != now => taken.push(entry),
                _ => unmoved.push(entry),
            }
        }
        if !taken.is_empty() {
            // A fault of the node's own comes first, and shows without moving any page.
            let probe = attempt_all(&[NOWHERE], node, self.reach)?[0];
            let cause = match probe.node() {
                Err(PageError::BadAddress) => Status(-EXDEV),
                _ => probe,
            };
            taken.iter().for_each(|&entry| self.status[entry] = cause);
        }
        self.send(&unmoved, node)
    }

    fn send(&mut self, entries: &[usize], node: u32) -> io::Result<()> {
        for (&entry, status) in
            entries
                .iter()
                .zip(attempt_all(&self.addresses(entries), node, self.reach)?)
        {
            self.status[entry] = status;
        }
        Ok(())
    }

    /// Makes the statuses agree with where the pages are.
    fn correct(&mut self, entries: &[usize]) -> io::Result<()> {
        use PageError::{BadAddress, Busy, NodeFull, SentElsewhere};
        for (&entry, found) in entries.iter().zip(self.locate(entries)?) {
            let arrived = found.node() == Ok(self.nodes[entry]);
            self.status[entry] = match (self.status[entry].node(), found.node()) {
                // Most pages of a failed run did move. And a repeat, or a huge page's second
                // address, is called busy just because the call has already taken hold of its page.
                (Err(Busy | NodeFull | SentElsewhere), _) if arrived => found,
                // It was in place, until its folio left for a later target.
                (Ok(_), Ok(_)) if !arrived => Status(-EXDEV),
                // A split of its folio left it unmapped, or gave it the zero page.
                (Ok(_), Err(_)) => found,
                _ => self.status[entry],
            };
            // Linux 6.8 does not tell an untouched anonymous page from an unmapped one.
            if self.status[entry].node() == Err(BadAddress)
                && is_absent(self.pages[entry], self.page_size)
            {
                self.status[entry] = Status(-ENOENT);
            }
        }
        Ok(())
    }

    fn addresses(&self, entries: &[usize]) -> Vec<usize> {
        entries.iter().map(|&entry| self.pages[entry]).collect()
    }

    fn locate(&self, entries: &[usize]) -> io::Result<Vec<Status>> {
        let mut found = vec![Status::UNSET; entries.len()];
        query(&self.addresses(entries), &mut found)?;
        Ok(found)
    }
}

/// Whether the address is mapped, and has no page.
fn is_absent(address: usize, page_size: usize) -> bool {
    let (page, mut resident) = (address - address % page_size, 0);
    // SAFETY: The call writes one byte for the one page, and reports a bad address as an error.
    unsafe { libc::mincore(page as _, page_size, &mut resident) == 0 && resident & 1 == 0 }
}

/// Restarts the call after each run at which it stops, and gives that run the cause.
fn attempt_all(pages: &[usize], node: u32, reach: c_int) -> io::Result<Vec<Status>> {
    let (nodes, mut status) = (vec![node; pages.len()], vec![Status::UNSET; pages.len()]);
    let mut next = 0;
    while next < pages.len() {
        // The call that stopped may have stored the status just after its last run.
        status[next] = Status::UNSET;
        let result = stock::move_pages(&pages[next..], &nodes[next..], &mut status[next..], reach);
        let Some(cause) = stock::cause_of_stop(result)? else {
            break;
        };
        let unset = |i: &usize| status[*i] == Status::UNSET;
        let Some(start) = (next..pages.len()).find(unset) else {
            break;
        };
        next = start + (start..pages.len()).take_while(unset).count();
        status[start..next].fill(Status(-cause));
    }
    Ok(status)
}
