//! The limit: a plain copy of the pages that a plan moves, between the same nodes.
//!
//! Both sides are present and in huge pages where possible, like the kernel's own view of
//! memory. No method is best on every machine, so all are tried.

use crate::shape::Plan;
use crate::trial::{median, Sample};
use anyhow::{ensure, Context, Result};
use move_pages2_numa::{Mapping, PageKind, PAGE_SIZE};
use serde::{Deserialize, Serialize};
use std::collections::btree_map::{BTreeMap, Entry};
use std::{hint::black_box, iter, ptr, sync::Mutex, thread, time::Instant};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Limit {
    pub method: String,
    pub pages_per_second: f64,
}

/// Copies one page. Both pointers must be to whole, aligned and separate pages.
type Method = unsafe fn(*const u8, *mut u8);

unsafe fn memcpy(from: *const u8, to: *mut u8) {
    // SAFETY: See `Method`.
    unsafe { ptr::copy_nonoverlapping(from, to, PAGE_SIZE) }
}

/// Defines a method that moves `$width` bytes with `$step`, 512 bytes a turn of its loop.
#[cfg(target_arch = "x86_64")]
macro_rules! unrolled {
    ($name:ident, $width:literal, $step:literal, $end:literal) => {
        unsafe fn $name(from: *const u8, to: *mut u8) {
            // SAFETY: See `Method`; `methods` offers only what the CPU can run.
            unsafe {
                std::arch::asm!(
                    "2:", ".set .Lat, 0", ".rept 512 / {width}", $step, ".set .Lat, .Lat + {width}", ".endr",
                    "add rsi, 512", "add rdi, 512", "dec ecx", "jnz 2b", $end,
                    width = const $width,
                    inout("rsi") from => _, inout("rdi") to => _, inout("ecx") PAGE_SIZE / 512 => _,
                    clobber_abi("C"),
                )
            }
        }
    };
}

#[cfg(target_arch = "x86_64")]
fn methods() -> Vec<(&'static str, Method)> {
    unrolled!(words, 8, "mov rax, [rsi + .Lat]; mov [rdi + .Lat], rax", "");
    unrolled!(
        sse,
        16,
        "movdqa xmm0, [rsi + .Lat]; movdqa [rdi + .Lat], xmm0",
        ""
    );
    unrolled!(
        sse_stream,
        16,
        "movdqa xmm0, [rsi + .Lat]; movntdq [rdi + .Lat], xmm0",
        "sfence"
    );
    unrolled!(
        avx,
        32,
        "vmovdqa ymm0, [rsi + .Lat]; vmovdqa [rdi + .Lat], ymm0",
        "vzeroupper"
    );
    unrolled!(
        avx_stream,
        32,
        "vmovdqa ymm0, [rsi + .Lat]; vmovntdq [rdi + .Lat], ymm0",
        "sfence; vzeroupper"
    );
    unsafe fn string(from: *const u8, to: *mut u8) {
        // SAFETY: See `Method`.
        unsafe {
            std::arch::asm!("rep movsq", inout("rsi") from => _, inout("rdi") to => _, inout("rcx") PAGE_SIZE / 8 => _)
        }
    }

    let mut methods: Vec<(_, Method)> = vec![
        ("memcpy", memcpy),
        ("rep movsq", string),
        ("64-bit moves", words),
        ("SSE", sse),
        ("streaming SSE", sse_stream),
    ];
    if is_x86_feature_detected!("avx") {
        methods.extend([("AVX", avx as Method), ("streaming AVX", avx_stream)]);
    }
    methods
}

#[cfg(not(target_arch = "x86_64"))]
fn methods() -> Vec<(&'static str, Method)> {
    vec![("memcpy", memcpy)]
}

/// Sets each target page off from its source. At equal offsets into huge pages, the two would
/// compete for the same sets of the TLB and the caches.
const SKEW: usize = 17;

/// One side of a copy of `plan`, on `node`. A source holds ones, and a target zeroes.
fn buffer(plan: &Plan, is_source: bool, node: u32) -> Result<Mapping> {
    let len = (plan.to.len() + SKEW).next_multiple_of(512) * PAGE_SIZE;
    let on_node = |kind| Mapping::on_node(len, kind, node);
    let mut buffer = on_node(PageKind::Thp).or_else(|_| on_node(PageKind::Small))?;
    buffer.fill(is_source.into());
    Ok(buffer)
}

/// The fastest method's median of `runs` copies.
pub fn limit(plan: &Plan, runs: u32) -> Result<Limit> {
    let mut buffers = BTreeMap::new();
    let mut address = |is_source: bool, node: u32, page: usize| -> Result<*mut u8> {
        let buffer = match buffers.entry((is_source, node)) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(buffer(plan, is_source, node)?),
        };
        Ok(buffer.start().wrapping_add(page * PAGE_SIZE))
    };
    let ends = |page| {
        Ok((
            address(true, plan.from[page], page)?,
            address(false, plan.to[page], page + SKEW)?,
        ))
    };
    let copies = plan
        .movers()
        .into_iter()
        .map(ends)
        .collect::<Result<Vec<_>>>()?;

    let methods = methods();
    let mut rates = vec![Vec::new(); methods.len()];
    for _ in 0..runs {
        for ((_, method), rates) in methods.iter().zip(&mut rates) {
            let start = Instant::now();
            for &(from, to) in &copies {
                // SAFETY: These are whole pages of two different buffers.
                unsafe { black_box(method)(from, to) };
            }
            rates.push(copies.len() as f64 / start.elapsed().as_secs_f64());
        }
    }
    // SAFETY: The buffers are still mapped.
    let arrived = copies.iter().all(|&(_, to)| unsafe { *to } == 1);
    ensure!(arrived, "the plain copy missed a page");
    let limits = methods.iter().zip(&rates);
    limits
        .map(|((name, _), rates)| Limit {
            method: name.to_string(),
            pages_per_second: median(rates, |&rate| rate),
        })
        .max_by(|a, b| a.pages_per_second.total_cmp(&b.pages_per_second))
        .context("no way to copy")
}

/// A range and room for its copy, to show how far the machine itself lets threads scale.
pub struct Parallel {
    from: Mapping,
    to: Mapping,
    pages: usize,
    method: Method,
}

impl Parallel {
    /// Takes the fastest method. `plan` must move all its pages from one node to another.
    pub fn new(plan: &Plan) -> Result<Self> {
        let fastest = limit(plan, 1)?.method;
        let method = methods().into_iter().find(|(name, _)| *name == fastest);
        Ok(Self {
            from: buffer(plan, true, plan.from[0])?,
            to: buffer(plan, false, plan.to[0])?,
            pages: plan.to.len(),
            method: method.context("no way to copy")?.1,
        })
    }

    /// Copies the range on `threads` threads, each of which takes 2 MiB at a time.
    pub fn run(&mut self, threads: u32) -> Sample {
        const PIECE: usize = 512 * PAGE_SIZE;
        let len = self.pages * PAGE_SIZE;
        let (from, to) = (&self.from[..len], &mut self.to[SKEW * PAGE_SIZE..][..len]);
        to.chunks_mut(PAGE_SIZE).for_each(|page| page[0] = 0);
        let pieces = Mutex::new(from.chunks(PIECE).zip(to.chunks_mut(PIECE)));
        let method = self.method;
        let work = || {
            for (from, to) in iter::from_fn(|| pieces.lock().ok()?.next()) {
                for (from, to) in from.chunks(PAGE_SIZE).zip(to.chunks_mut(PAGE_SIZE)) {
                    // SAFETY: These are whole pages of two different buffers.
                    unsafe { method(from.as_ptr(), to.as_mut_ptr()) };
                }
            }
        };
        let start = Instant::now();
        thread::scope(|scope| {
            for _ in 1..threads {
                scope.spawn(work);
            }
            work();
        });
        let seconds = start.elapsed().as_secs_f64();
        let placed = to.chunks(PAGE_SIZE).filter(|page| page[0] == 1).count();
        Sample {
            seconds,
            placed,
            missed: self.pages - placed,
            zeroed: 0,
            shootdowns: None,
            entries: None,
            effects: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_method_copies_exactly_one_page() {
        let mut from = Mapping::new(2 * PAGE_SIZE, PageKind::Small).unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        from.fill_with(|| rng.u8(1..));
        for (name, method) in methods() {
            let to = Mapping::new(2 * PAGE_SIZE, PageKind::Small).unwrap();
            // SAFETY: Both mappings begin with a whole page.
            unsafe { method(from.start(), to.start()) };
            assert!(
                to[..PAGE_SIZE] == from[..PAGE_SIZE] && to[PAGE_SIZE..] == [0; PAGE_SIZE],
                "{name}"
            );
        }
    }
}
