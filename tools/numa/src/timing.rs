//! Timing rivals fairly on a machine whose speed drifts.

use crate::pin_thread;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{io, sync::mpsc, thread};

/// Runs `work`, and returns how long it took too.
pub fn timed<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    let start = Instant::now();
    let result = work();
    (result, start.elapsed())
}

/// Runs every rival once in each round, and returns each one's results, round by round.
///
/// Every other round runs backwards, so that a drift favours none. `run` is given the round too.
pub fn take_turns<R, T, E>(
    rivals: &[R],
    rounds: u32,
    mut run: impl FnMut(&R, u32) -> Result<T, E>,
) -> Result<Vec<Vec<T>>, E> {
    let mut results: Vec<_> = rivals.iter().map(|_| Vec::new()).collect();
    for round in 0..rounds {
        let mut turns: Vec<_> = rivals.iter().zip(&mut results).collect();
        if round % 2 == 1 {
            turns.reverse();
        }
        for (rival, results) in turns {
            results.push(run(rival, round)?);
        }
    }
    Ok(results)
}

/// Runs `work` while another thread spins, on `cpu` if one is given. As in a busy program, each
/// TLB flush must then interrupt another CPU.
pub fn with_spinner<T, E: From<io::Error>>(
    cpu: Option<u32>,
    work: impl FnOnce() -> Result<T, E>,
) -> Result<T, E> {
    let stop = &AtomicBool::new(false);
    let (pinned, wait) = mpsc::channel();
    thread::scope(|scope| {
        let _stop = RaiseOnDrop(stop);
        scope.spawn(move || {
            let _ = pinned.send(cpu.map_or(Ok(()), pin_thread));
            // No PAUSE: a hypervisor would take the CPU away, and spare it the flushes.
            #[allow(clippy::missing_spin_loop)]
            while !stop.load(Relaxed) {}
        });
        wait.recv().map_err(io::Error::other)??;
        work()
    })
}

/// Stops a scoped thread on every way out of its scope.
pub struct RaiseOnDrop<'a>(pub &'a AtomicBool);

impl Drop for RaiseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounds_alternate_their_order() {
        let mut runs = Vec::new();
        let results = take_turns(&[0, 1, 2], 3, |&rival, round| {
            runs.push(rival);
            io::Result::Ok(10 * rival + round)
        });
        assert_eq!(runs, [0, 1, 2, 2, 1, 0, 0, 1, 2]);
        assert_eq!(results.unwrap(), [[0, 1, 2], [10, 11, 12], [20, 21, 22]]);
    }
}
