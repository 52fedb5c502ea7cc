//! One timed run of a request that names ranges, on fresh memory.

use crate::effects::Effects;
use crate::range_shape::{Baseline, RangeShape};
use crate::rig::Rig;
use crate::shape::{Input, PAGES_PER_HUGE};
use crate::{stage::lack_in_pool, trial::Sample, tuning::Tuning};
use anyhow::{bail, ensure, Context, Result};
use clap::ValueEnum;
use libc::c_int;
use move_pages2::raw::{self, Options, Range, RANGE_DRY_RUN, RANGE_FROM};
use move_pages2_numa::{
    check_call, locate, mbind, migrate_pages, pin_thread, timed, vacate, with_spinner, Call,
    NodeMask, PageKind, Shootdowns, Tenant, PAGE_SIZE,
};
use std::{io, os::fd::AsRawFd};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Side {
    /// The shape's call of Linux's own
    Linux,
    /// move_pages2 with RANGES
    Ranges,
}

impl Side {
    pub fn name(self, shape: RangeShape) -> &'static str {
        match self {
            Self::Linux => shape.baseline().name(),
            Self::Ranges => "ranges",
        }
    }
}

pub struct Bench<'a> {
    input: Input,
    tuning: Tuning,
    rig: &'a Rig,
    /// The CPU on which a second thread of the pages' process spins.
    spinner: Option<u32>,
}

impl<'a> Bench<'a> {
    pub fn new(input: Input, tuning: Tuning, rig: &'a Rig, spinner: Option<u32>) -> Result<Self> {
        pin_thread(rig.cpu)?;
        Ok(Self {
            input,
            tuning,
            rig,
            spinner,
        })
    }

    /// Fails with what the administrator must do before `shape` can be measured.
    pub fn check(&self, shape: RangeShape, side: Side) -> Result<()> {
        if side == Side::Ranges {
            check_call()?;
            ensure!(raw::has_ranges(), "this kernel lacks the flag RANGES");
        }
        let layout = shape.layout(self.input.pages);
        match lack_in_pool(self.rig.source, layout.pages / PAGES_PER_HUGE) {
            Some(lack) if layout.kind == PageKind::Hugetlb => {
                bail!("cannot measure {shape}: {lack}")
            }
            _ => Ok(()),
        }
    }

    pub fn run(&self, shape: RangeShape, side: Side) -> Result<Sample> {
        let (layout, source) = (shape.layout(self.input.pages), self.rig.source);
        if shape.baseline() == Baseline::MigratePages {
            vacate(source, self.rig.target)?;
        }
        let here = || self.measure(shape, side, &Tenant::here(layout, source)?);
        match (shape.is_in_child(), self.spinner) {
            (true, cpu) => self.measure(shape, side, &Tenant::in_child(layout, source, cpu)?),
            (false, None) => here(),
            (false, cpu) => with_spinner(cpu, here),
        }
    }

    fn measure(&self, shape: RangeShape, side: Side, tenant: &Tenant) -> Result<Sample> {
        let (count, &Rig { source, target, .. }) = (self.input.pages, self.rig);
        ensure!(
            tenant.count_on(source)? == count,
            "node {source} has too few free pages"
        );
        let pages = shape.pages(tenant, self.input);
        let (nodes, mut status) = (vec![target as c_int; count], vec![-1; count]);
        let [from, to] = [source, target].map(|node| NodeMask::of(&[node]));
        let (mut ranges, pidfd) = (self.ranges(shape, tenant), tenant.pidfd()?);
        let options = Options {
            pidfd: pidfd.as_ref().map_or(-1, AsRawFd::as_raw_fd),
            ..Options::default()
        };

        let (earlier, before) = (Effects::now(PageKind::Small)?, Shootdowns::now());
        let (result, time) = timed(|| match (side, shape.baseline()) {
            (Side::Ranges, _) => self.call(&mut ranges, &options),
            (_, Baseline::MigratePages) => migrate_pages(tenant.pid(), &from, &to).map(drop),
            (_, Baseline::Mbind) => mbind(tenant.bytes(), &to),
            (_, Baseline::MovePages) => Call::MovePages.make(&pages, &nodes, &mut status).map(drop),
            (_, Baseline::Query) => locate(&pages).map(drop),
        });
        result.with_context(|| format!("{} failed", side.name(shape)))?;
        let shootdowns = Shootdowns::now().since(before);
        let effects = Some(Effects::now(PageKind::Small)?.since(earlier));

        let (placed, is_dry) = (tenant.count_on(target)?, shape == RangeShape::RangeDry);
        tenant.check()?;
        if is_dry {
            ensure!(placed == 0, "a dry run moved {placed} pages");
            let counted = ranges[0].moved as usize;
            ensure!(
                side == Side::Linux || counted == count,
                "a dry run counted {counted} of {count} pages"
            );
        } else {
            ensure!(placed > 0, "no page reached its target; is that node full?");
        }
        Ok(Sample {
            seconds: time.as_secs_f64(),
            placed,
            missed: if is_dry { 0 } else { count - placed },
            zeroed: 0,
            shootdowns,
            entries: is_dry.then_some(count),
            effects,
        })
    }

    fn ranges(&self, shape: RangeShape, tenant: &Tenant) -> Vec<Range> {
        let range = |start: usize, len: usize, flags| Range {
            start: start as u64,
            len: len as u64,
            to: self.rig.target as c_int,
            from: self.rig.source as c_int,
            flags,
            ..Range::default()
        };
        let bytes = tenant.bytes();
        match shape {
            RangeShape::RangeAll => vec![range(0, usize::MAX, RANGE_FROM)],
            RangeShape::RangeDry => vec![range(bytes.start, bytes.len(), RANGE_DRY_RUN)],
            _ if shape.baseline() == Baseline::MovePages => {
                let pages = shape.pages(tenant, self.input).into_iter();
                pages
                    .map(|page| range(page as usize, PAGE_SIZE, 0))
                    .collect()
            }
            _ => vec![range(bytes.start, bytes.len(), 0)],
        }
    }

    fn call(&self, ranges: &mut [Range], options: &Options) -> io::Result<()> {
        let (count, size) = (ranges.len() as _, size_of::<Options>());
        let (mode, batch) = (self.tuning.mode as c_int, self.tuning.batch);
        // SAFETY: `ranges` has `count` elements, and the mode copies.
        match unsafe { raw::move_ranges(count, ranges.as_mut_ptr(), options, size, mode, batch) } {
            ..=-1 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    }
}
