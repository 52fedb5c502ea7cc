//! Which nodes pages leave, and where they go.

use crate::failure::{Cause, Failure};
use crate::hazards::Hazard;
use crate::nodes;
use crate::service::Service;
use move_pages2_numa::Topology;
use std::collections::BTreeMap;

#[derive(Clone)]
pub struct Routes {
    pub to: Vec<u32>,
    /// For each node that pages leave, the targets in the order in which they are filled.
    choices: BTreeMap<u32, Vec<u32>>,
}

impl Routes {
    /// No page leaves a target, so that a second run never undoes the first.
    pub fn new(
        from: Option<&str>,
        to: &str,
        topology: &Topology,
        warnings: &mut Vec<Hazard>,
    ) -> Result<Self, Failure> {
        let to = nodes::select(to, topology)?;
        let all = nodes::select_sources("all", topology)?;
        let given = from.map(|list| nodes::select_sources(list, topology));
        let given = given.transpose()?.filter(|given| *given != all);
        let listed = given.as_ref().unwrap_or(&all).iter();
        let (both, from): (Vec<u32>, Vec<u32>) = listed.partition(|node| to.contains(node));
        let overlap = format!(
            "both --from and --to have node {}, whose pages stay",
            nodes::join(&both)
        );
        if given.is_some() && from.is_empty() {
            return Err(Failure::new(Cause::Usage, overlap));
        }
        let are_matched = given.is_some_and(|given| given.len() == to.len());
        if are_matched && !both.is_empty() {
            let remedy = "to shift pages along as migratepages does, move each node's in turn";
            warnings.push(Hazard::new("overlap", overlap, remedy));
        }
        let in_pairs = are_matched && both.is_empty();
        let choices = from.iter().enumerate().map(|(index, &source)| {
            let mut targets = to.clone();
            targets.sort_by_key(|&target| {
                let is_partner = in_pairs && target == to[index];
                (!is_partner, distance(topology, source, target))
            });
            (source, targets)
        });
        let choices = choices.collect();
        Ok(Self { to, choices })
    }

    pub fn sources(&self) -> Vec<u32> {
        self.choices.keys().copied().collect()
    }

    /// There are none if pages stay on that node.
    pub fn targets(&self, source: u32) -> &[u32] {
        self.choices.get(&source).map_or(&[], Vec::as_slice)
    }

    /// Without the targets that the process's cpuset lacks.
    pub fn of(&self, service: &Service) -> Result<Self, Failure> {
        let mut routes = self.clone();
        let Some(allowed) = &service.allowed_nodes else {
            return Ok(routes);
        };
        for targets in routes.choices.values_mut().chain([&mut routes.to]) {
            targets.retain(|node| allowed.contains(node));
        }
        if routes.to.is_empty() {
            let message = format!(
                "node {} is outside the cpuset of {service}, which allows {}; add it to the \
                 cgroup's cpuset.mems",
                nodes::join(&self.to),
                nodes::join(allowed)
            );
            return Err(Failure::new(Cause::Usage, message));
        }
        Ok(routes)
    }
}

fn distance(topology: &Topology, from: u32, to: u32) -> Option<u32> {
    let column = topology.nodes.iter().position(|node| node.id == to)?;
    topology.node(from)?.distances.get(column).copied()
}
