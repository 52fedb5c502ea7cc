//! Two lists of pages that trade places.
//!
//! The kernel hands a vacated frame on only within a round, and only to a folio of its size. So
//! long lists are sorted by size here, and each call is one round with as many folios each way.

use crate::sizes::{Size, Sizes};
use crate::{query, ExchangeOutcome, Flags, Mover, PageError, Status};
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io;

/// The most entries that are sure to be one round under the flag.
const ROUND: usize = 8192;

/// The entries of each list that have yet to go, as indices into it.
type Queues = [VecDeque<usize>; 2];

struct List<'a> {
    pages: &'a [usize],
    node: u32,
    status: Vec<Status>,
}

impl Mover {
    /// Moves the pages of `promote` to the node `fast`, and those of `demote` to `slow`, under
    /// [`Flags::EXCHANGE`]. Either node may be full, and nothing is evicted.
    ///
    /// The lists may have any lengths, and may name a huge page by one address or by many. A full
    /// node takes as many pages of each size as leave it, if so many are sent there. The others get
    /// [`NodeFull`](PageError::NodeFull). A page that is in both lists ends on either node.
    ///
    /// Above 8,192 entries in all, a vacated frame can go unused if the page that was to take it is
    /// busy or shared. It also can if the lists differ in their mix of transparent huge pages below
    /// 2 MiB, or if `move_pages(2)` or `/proc/self/pagemap` is barred: they tell what each entry is.
    ///
    /// There is no [`fallback`](Self::fallback), and [`Flags::POPULATE`] is an error.
    ///
    /// ```no_run
    /// let (hot, cold) = (vec![1u8; 4096], vec![2u8; 4096]);
    /// let (hot, cold) = ([hot.as_ptr() as usize], [cold.as_ptr() as usize]);
    /// let outcome = move_pages2::Mover::new().exchange(&hot, 0, &cold, 2)?;
    /// println!("{:?} {:?}", outcome.promoted, outcome.demoted);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn exchange(
        &self,
        promote: &[usize],
        fast: u32,
        demote: &[usize],
        slow: u32,
    ) -> io::Result<ExchangeOutcome> {
        let mover = self.flags(self.flags | Flags::EXCHANGE);
        let mut lists = [(promote, fast), (demote, slow)].map(|(pages, node)| List {
            pages,
            node,
            status: vec![Status::UNSET; pages.len()],
        });
        if promote.len() + demote.len() <= ROUND {
            let all = [promote, demote].map(|pages| (0..pages.len()).collect());
            mover.trade(&mut lists, all)?;
        } else {
            mover.trade_by_size(&mut lists)?;
        }
        let [promoted, demoted] = lists.map(|list| list.status);
        let all = promoted.iter().chain(&demoted);
        Ok(ExchangeOutcome {
            failed: all.filter(|status| status.node().is_err()).count(),
            promoted,
            demoted,
        })
    }

    /// Trades the first entry of each folio against others of its size, and then settles the rest.
    fn trade_by_size(&self, lists: &mut [List; 2]) -> io::Result<()> {
        let mut sizes = Sizes::new();
        // `None` has the entries that seem to need no frame.
        let mut classes = BTreeMap::<Option<Size>, Queues>::new();
        let mut repeats = Vec::new();
        for (side, list) in lists.iter_mut().enumerate() {
            // If this is barred, no entry has a node, and they are balanced as they stand.
            let _ = query(list.pages, &mut list.status);
            let mut firsts = HashMap::new();
            for (entry, (&page, found)) in list.pages.iter().zip(&list.status).enumerate() {
                let moves = found.node().is_ok_and(|node| node != list.node);
                let size = moves.then(|| sizes.of(page));
                let folio = size.map(|size| page - page % size.bytes());
                match folio.map_or(entry, |folio| *firsts.entry(folio).or_insert(entry)) {
                    first if first != entry => repeats.push((side, entry, first)),
                    _ => classes.entry(size).or_default()[side].push_back(entry),
                }
            }
        }
        for queues in classes.into_values() {
            self.trade(lists, queues)?;
        }
        // The kernel confirms each arrival, since the folio may have been split meanwhile.
        let mut arrived = Queues::default();
        for (side, entry, first) in repeats {
            match lists[side].status[first] {
                status if status.node().is_ok() => arrived[side].push_back(entry),
                failure => lists[side].status[entry] = failure,
            }
        }
        self.trade(lists, arrived)
    }

    /// Empties the queues. What finds no room waits for the other list's next entries.
    fn trade(&self, lists: &mut [List; 2], mut queues: Queues) -> io::Result<()> {
        loop {
            // Half each, unless all that is left of one list needs less.
            let room = |other: usize| ROUND - queues[other].len().min(ROUND / 2);
            let counts = [0, 1].map(|side| queues[side].len().min(room(1 - side)));
            let turn = [0, 1].map(|side| queues[side].drain(..counts[side]).collect());
            let refused = self.round(lists, turn)?;
            // Pages that are refused both ways can't trade. So one list always gets on by its turn.
            let stuck = refused[0].len().min(refused[1].len());
            for side in [0, 1] {
                if !queues[1 - side].is_empty() {
                    let waiting = refused[side][stuck..].iter().rev();
                    waiting.for_each(|&entry| queues[side].push_front(entry));
                }
            }
            if queues.iter().all(VecDeque::is_empty) {
                return Ok(());
            }
        }
    }

    /// Makes one call, and returns the entries that found no room.
    fn round(
        &self,
        lists: &mut [List; 2],
        mut turn: [Vec<usize>; 2],
    ) -> io::Result<[Vec<usize>; 2]> {
        let (mut pages, mut nodes) = (Vec::new(), Vec::new());
        for (list, entries) in lists.iter().zip(&turn) {
            pages.extend(entries.iter().map(|&entry| list.pages[entry]));
            nodes.resize(pages.len(), list.node);
        }
        let mut results = vec![Status::UNSET; pages.len()];
        let _ = self.move_pages(&pages, &nodes, &mut results)?;
        let mut results = results.into_iter();
        for (list, entries) in lists.iter_mut().zip(&mut turn) {
            for (&entry, result) in entries.iter().zip(&mut results) {
                list.status[entry] = result;
            }
            entries.retain(|&entry| list.status[entry].node() == Err(PageError::NodeFull));
        }
        Ok(turn)
    }
}
