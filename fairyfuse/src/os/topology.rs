//! Which CPU each thread is pinned to, and so on which NUMA node its rows belong.

use std::fs;
use std::path::Path;

use crate::error::{Error, Result};

/// A logical CPU.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct LogicalCpu {
    pub id: usize,
    /// The lowest CPU of its physical core.
    core: usize,
    pub node: usize,
}

/// The CPUs that this process may use.
pub(crate) struct Topology(Vec<LogicalCpu>);

impl Topology {
    pub fn detect() -> Result<Self> {
        Ok(Self::read(Path::new("/sys/devices/system/cpu"), allowed_cpus()?))
    }

    /// Where the system does not say, a CPU is a core of its own on node 0.
    fn read(sysfs: &Path, cpus: impl IntoIterator<Item = usize>) -> Self {
        let describe = |cpu| {
            let folder = sysfs.join(format!("cpu{cpu}"));
            let siblings =
                fs::read_to_string(folder.join("topology/thread_siblings_list")).unwrap_or_default();
            let core = siblings.trim().split([',', '-']).next().and_then(|first| first.parse().ok());
            let mut names =
                fs::read_dir(&folder).into_iter().flatten().flatten().map(|entry| entry.file_name());
            let node = names.find_map(|name| name.to_str()?.strip_prefix("node")?.parse().ok());
            LogicalCpu { id: cpu, core: core.unwrap_or(cpu), node: node.unwrap_or(0) }
        };
        Self(cpus.into_iter().map(describe).collect())
    }

    /// A CPU for each of `threads`. Every core gets a thread before any gets two, and the nodes take
    /// turns, since each brings memory bandwidth. Neighbours in the list share a node, because
    /// neighbouring threads take neighbouring rows.
    pub fn plan(&self, threads: usize) -> Vec<LogicalCpu> {
        let before = |at: usize, alike: &dyn Fn(usize) -> bool| (0..at).filter(|&other| alike(other)).count();
        let cpus = &self.0;
        let on_core: Vec<_> =
            (0..cpus.len()).map(|at| before(at, &|other| cpus[other].core == cpus[at].core)).collect();
        let mut order: Vec<_> = (0..cpus.len()).collect();
        order.sort_by_cached_key(|&at| {
            (
                on_core[at],
                before(at, &|other| cpus[other].node == cpus[at].node && on_core[other] == on_core[at]),
            )
        });
        let mut plan: Vec<_> = order.into_iter().map(|at| cpus[at]).cycle().take(threads).collect();
        plan.sort_by_key(|cpu| (cpu.node, cpu.core, cpu.id));
        plan
    }
}

/// As they were when first asked for, since pinning a thread narrows what it sees.
#[cfg(target_os = "linux")]
fn allowed_cpus() -> Result<Vec<usize>> {
    use rustix::thread::{CpuSet, sched_getaffinity};
    static ALLOWED: std::sync::OnceLock<rustix::io::Result<CpuSet>> = std::sync::OnceLock::new();
    let allowed = ALLOWED.get_or_init(|| sched_getaffinity(None)).map_err(|cause| cannot_pin(&cause))?;
    Ok((0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect())
}

#[cfg(not(target_os = "linux"))]
fn allowed_cpus() -> Result<Vec<usize>> {
    Err(cannot_pin(&"it is implemented on Linux only"))
}

impl LogicalCpu {
    /// Binds the calling thread to this CPU.
    pub fn pin(self) -> Result<()> {
        #[cfg(target_os = "linux")]
        {
            let mut only = rustix::thread::CpuSet::new();
            only.set(self.id);
            rustix::thread::sched_setaffinity(None, &only).map_err(|cause| cannot_pin(&cause))?;
        }
        Ok(())
    }
}

fn cannot_pin(cause: &dyn std::fmt::Display) -> Error {
    Error::InvalidArgument(format!("cannot pin threads: {cause}; run without pinning"))
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// Two nodes of four cores with two CPUs each, numbered as Linux does, of which `allowed` may be used.
    pub fn two_sockets(allowed: impl IntoIterator<Item = usize>) -> Topology {
        let sysfs = tempfile::tempdir().unwrap();
        for cpu in 0..16 {
            let folder = sysfs.path().join(format!("cpu{cpu}"));
            let core = cpu % 8;
            fs::create_dir_all(folder.join("topology")).unwrap();
            fs::create_dir(folder.join(format!("node{}", core / 4))).unwrap();
            fs::write(folder.join("topology/thread_siblings_list"), format!("{core},{}\n", core + 8))
                .unwrap();
        }
        Topology::read(sysfs.path(), allowed)
    }

    fn cpus(topology: &Topology, threads: usize) -> Vec<usize> {
        topology.plan(threads).iter().map(|cpu| cpu.id).collect()
    }

    #[test]
    fn threads_spread_over_nodes_and_cores_before_they_share() {
        let all = two_sockets(0..16);
        assert_eq!(cpus(&all, 1), [0]);
        assert_eq!(cpus(&all, 4), [0, 1, 4, 5]);
        assert_eq!(cpus(&all, 10), [0, 8, 1, 2, 3, 4, 12, 5, 6, 7]);
    }

    #[test]
    fn affinity_is_respected_and_extra_threads_wrap_around() {
        let some = two_sockets([2, 3, 10, 13]);
        assert_eq!(cpus(&some, 3), [2, 3, 13]);
        assert_eq!(cpus(&some, 6), [2, 2, 10, 3, 13, 13]);
    }

    #[test]
    fn an_undescribed_machine_is_one_node() {
        let plan = Topology::read(Path::new("/nonexistent"), [4, 6]).plan(2);
        assert_eq!(plan, [LogicalCpu { id: 4, core: 4, node: 0 }, LogicalCpu { id: 6, core: 6, node: 0 }]);
    }
}
