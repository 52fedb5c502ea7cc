//! `move-pages2 where`.

mod report;

use crate::failure::{Cause, Failure};
use crate::service::{Mapping, Seen, Selection, Service, Usage};
use crate::FORMAT_VERSION;
use move_pages2_numa::{Topology, Unfit};
use report::{Process, Region, Report, Total};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    selection: Selection,
    /// List every mapping that has memory, and not only each process's largest
    #[arg(short, long)]
    all: bool,
}

pub fn run(options: &Options) -> Result<Report, Failure> {
    let mut warnings = Vec::new();
    let services = options.selection.open(&mut warnings)?;
    let topology = Topology::read().map_err(Unfit::NoTopology)?;
    let several = services.len() > 1;
    let (mut total, mut seen) = (Total::default(), Seen::default());
    let mut processes = Vec::new();
    for service in &services {
        let mappings = service.detailed_mappings()?;
        if mappings.is_empty() && service.named {
            let message = format!("{service} has just exited, or called exec");
            return Err(Failure::new(Cause::NoProcess, message));
        }
        let (mut usage, mut regions) = (Usage::default(), Vec::new());
        for mapping in mappings.iter().filter(|mapping| !mapping.nodes.is_empty()) {
            let region = Region::of(mapping);
            usage.add(&region.memory);
            if several && mapping.may_share() {
                add_new_pages(service, mapping, &mut seen, &mut total)?;
            } else {
                total.add(&region.memory);
            }
            regions.push(region);
        }
        if !mappings.is_empty() {
            processes.push(Process {
                pid: service.pid,
                name: service.name.clone(),
                memory: usage,
                mappings: regions,
            });
        }
    }
    total.estimated = seen.guessed;
    let with_memory = topology.nodes.iter().filter(|node| node.total_bytes > 0);
    let used = ["/proc"].into_iter().chain(several.then_some("move_pages"));
    Ok(Report {
        version: FORMAT_VERSION,
        used: used.map(String::from).collect(),
        nodes: with_memory.map(|node| node.id).collect(),
        processes,
        total,
        warnings,
        error: None,
        all: options.all,
    })
}

fn add_new_pages(
    service: &Service,
    mapping: &Mapping,
    seen: &mut Seen,
    total: &mut Total,
) -> Result<(), Failure> {
    for pages in service.pages(mapping, mapping.addresses.clone()) {
        let mut pages = pages?;
        pages.retain(|&page| seen.insert(mapping, page));
        for (page, node) in service.locate(pages)? {
            total.bytes += mapping.page_bytes;
            total.shared_bytes += mapping.page_bytes * u64::from(page.is_shared());
            *total.nodes.entry(node).or_default() += mapping.page_bytes;
        }
    }
    Ok(())
}
