//! What will undo a move, or make it hurt others.

use super::job::Job;
use super::routes::Routes;
use crate::hazards::{self, Hazard};
use crate::service::Mapping;
use crate::{nodes, size};
use move_pages2_numa::{headroom, parse_list, setting, Topology};
use std::collections::BTreeSet;

/// Of `kernel.numa_balancing`: it follows threads, and it promotes from slow nodes.
const BALANCES: u32 = 1;
const PROMOTES: u32 = 2;

pub fn find(jobs: &[Job], routes: &Routes, topology: &Topology) -> Vec<Hazard> {
    let targets = routes.to.iter().filter_map(|&id| topology.node(id));
    let cpus = Vec::from_iter(targets.clone().map(|node| &node.cpus));
    let balancing: u32 = (setting("/proc/sys/kernel/numa_balancing").parse()).unwrap_or(0);
    let balances = balancing & BALANCES != 0
        || balancing & PROMOTES != 0 && cpus.iter().any(|cpus| cpus.is_empty());
    let cpus = Vec::from_iter(cpus.into_iter().flatten().copied());
    let is_balanced = |(mapping, _): &(&Mapping, _)| {
        !mapping.is_hugetlb()
            && (mapping.policy == "default" || mapping.policy.contains("balancing"))
    };

    let mut warnings = hazards::find();
    warnings.retain(|hazard| match &*hazard.id {
        "numa_balancing" => balances && jobs.iter().flat_map(|job| &job.parts).any(is_balanced),
        "demotion" => !cpus.is_empty(),
        id => id == "numad",
    });
    warnings.extend(of_policies(jobs, &routes.to));
    warnings.extend(of_cpus(jobs, &cpus));
    warnings.extend(of_cpusets(jobs, &routes.to));
    warnings.extend(of_room(jobs, &routes.to));
    warnings
}

/// Names the first of the processes to which `applies`, and counts the others.
fn those(jobs: &[Job], applies: impl Fn(&Job) -> bool) -> Option<String> {
    let mut found = jobs.iter().filter(|job| applies(job));
    let first = found.next()?.service;
    Some(match found.count() {
        0 => first.to_string(),
        more => format!("{first} and {more} more"),
    })
}

fn of_policies(jobs: &[Job], to: &[u32]) -> Option<Hazard> {
    let leads_away = |policy: &String| {
        let nodes = policy.split_once(':').map(|(_, list)| parse_list(list));
        matches!(nodes, Some(Ok(nodes)) if nodes.iter().any(|node| !to.contains(node)))
    };
    let policies = |job: &Job| {
        let all = job.parts.iter().map(|(mapping, _)| mapping.policy.clone());
        Vec::from_iter(all.filter(leads_away))
    };
    let processes = those(jobs, |job| !policies(job).is_empty())?;
    let policies = Vec::from_iter(BTreeSet::from_iter(jobs.iter().flat_map(policies)));
    Some(Hazard::new(
        "memory_policy",
        format!(
            "a memory policy of {processes} names other nodes ({}): pages that are allocated, \
             copied on write or swapped in will go there",
            policies.join(", ")
        ),
        "only a process can change its own policy: restart it without numactl or NUMAPolicy=, or \
         confine it with cpuset.mems",
    ))
}

fn of_cpus(jobs: &[Job], cpus: &[u32]) -> Option<Hazard> {
    let runs_elsewhere = |job: &Job| {
        !job.service
            .allowed_cpus
            .iter()
            .any(|cpu| cpus.contains(cpu))
    };
    let processes = those(jobs, runs_elsewhere).filter(|_| !cpus.is_empty())?;
    let mut cpus = cpus.to_vec();
    cpus.sort_unstable();
    Some(Hazard::new(
        "cpu_affinity",
        format!(
            "{processes} may run on no CPU of the target: the moved memory will be remote, and \
             new pages will not follow it"
        ),
        format!("taskset -a -p -c {} PID", nodes::join(&cpus)),
    ))
}

fn of_cpusets(jobs: &[Job], to: &[u32]) -> Option<Hazard> {
    let processes = those(jobs, |job| job.routes.to != to)?;
    Some(Hazard::new(
        "cpuset",
        format!("the cpuset of {processes} allows only some of the targets"),
        "add the others to the cgroup's cpuset.mems",
    ))
}

fn of_room(jobs: &[Job], to: &[u32]) -> Vec<Hazard> {
    let rooms = headroom().unwrap_or_default();
    let warning = |node: &u32| {
        let needs = jobs
            .iter()
            .filter_map(|job| job.forecast.needs_room.get(node));
        let (needed, room) = (needs.sum(), *rooms.get(node)?);
        let message = format!(
            "{} are to go to node {node}, which has room for {}",
            size::fine(needed),
            size::fine(room)
        );
        let remedy = "free memory there, or Linux evicts its cache and may swap; \
                      --flags exchange takes only what is free";
        (needed > room).then(|| Hazard::new("no_room", message, remedy))
    };
    to.iter().filter_map(warning).collect()
}

/// Linux tracks only the pages on its LRU lists.
pub fn of_untracked(jobs: &[Job]) -> Option<Hazard> {
    let has_hugetlb = |job: &Job| job.parts.iter().any(|(mapping, _)| mapping.is_hugetlb());
    let processes = those(jobs, has_hugetlb)?;
    Some(Hazard::new(
        "idle_hugetlb",
        format!("Linux can't tell whether the hugetlb pages of {processes} are idle, so they stay"),
        "move them with --range, and without --idle",
    ))
}
