//! A thread on another CPU that reads random pages while a call moves them.

use crate::shape::Input;
use crate::stage::Stage;
use crate::trial::{Sample, Trial};
use anyhow::{anyhow, Result};
use fastrand::Rng;
use move_pages2_numa::{pin_thread, Call, RaiseOnDrop, PAGE_SIZE};
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{hint, sync::mpsc, thread, time::Instant};

/// The thread's view of a run. Invariant: `pages` pages from `start` stay mapped for `'run`.
pub struct Reader<'run> {
    start: usize,
    pages: usize,
    rng: Rng,
    go: &'run AtomicBool,
    stop: &'run AtomicBool,
}

/// One of the moving pages.
pub struct Page<'run>(*const u8, PhantomData<&'run u8>);

impl<'run> Reader<'run> {
    /// Spins until the call is about to start, or the run has failed.
    pub fn await_call(&self) {
        while !self.go.load(Relaxed) && !self.is_over() {
            hint::spin_loop();
        }
    }

    /// Whether the call has returned, or the run has failed.
    pub fn is_over(&self) -> bool {
        self.stop.load(Relaxed)
    }

    pub fn pick(&mut self) -> Page<'run> {
        let address = self.start + self.rng.usize(..self.pages) * PAGE_SIZE;
        Page(address as *const u8, PhantomData)
    }
}

impl Page<'_> {
    pub fn read(self) {
        // SAFETY: The page stays mapped as long as its `Reader`'s run lasts.
        unsafe { self.0.read_volatile() };
    }
}

/// Measures one call while `read` runs on `cpu`. That must return once the run is over.
pub fn run_with_reader<T: Send>(
    stage: &Stage,
    call: Call,
    input: Input,
    cpu: u32,
    read: fn(Reader<'_>) -> T,
) -> Result<(Sample, T)> {
    let mut trial = Trial::prepare(stage)?;
    let start = trial.memory.start() as usize;
    let (go, stop) = (&AtomicBool::new(false), &AtomicBool::new(false));
    let (ready, wait) = mpsc::channel();
    // `trial` outlives the scope, which upholds the reader's invariant.
    thread::scope(|scope| {
        let raise = RaiseOnDrop(stop);
        let thread = scope.spawn(move || {
            let pinned = pin_thread(cpu);
            let reader = Reader {
                start,
                pages: input.pages,
                rng: Rng::with_seed(input.seed),
                go,
                stop,
            };
            // The first use of the clock can itself fault.
            let _ = Instant::now();
            drop(ready.send(pinned));
            read(reader)
        });
        wait.recv()??;
        let sample = trial.measure(false, |trial| {
            let _raise = raise;
            go.store(true, Relaxed);
            trial.call(call)
        })?;
        let seen = thread.join().map_err(|_| anyhow!("the reader panicked"))?;
        Ok((sample, seen))
    })
}
