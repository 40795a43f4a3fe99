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
    is_efficiency_core: bool,
}

/// The CPUs that this process may use.
pub(crate) struct Topology(Vec<LogicalCpu>);

impl Topology {
    pub fn detect() -> Result<Self> {
        Ok(Self::read(Path::new("/sys/devices"), allowed_cpus()?))
    }

    /// Where the system does not say, a CPU is a core of its own on node 0.
    fn read(sysfs: &Path, cpus: impl IntoIterator<Item = usize>) -> Self {
        let cpus: Vec<_> = cpus.into_iter().collect();
        let folder = |cpu: usize| sysfs.join(format!("system/cpu/cpu{cpu}"));
        // Intel lists its efficiency cores. On ARM they have about half the capacity of the others.
        let atoms = fs::read_to_string(sysfs.join("cpu_atom/cpus")).unwrap_or_default();
        let capacity =
            |cpu| fs::read_to_string(folder(cpu).join("cpu_capacity")).ok()?.trim().parse::<u32>().ok();
        let largest = cpus.iter().filter_map(|&cpu| capacity(cpu)).max().unwrap_or(0);
        let describe = |cpu| {
            let is_efficiency_core =
                lists(&atoms, cpu) || capacity(cpu).is_some_and(|own| own < largest / 3 * 2);
            let folder = folder(cpu);
            let siblings =
                fs::read_to_string(folder.join("topology/thread_siblings_list")).unwrap_or_default();
            let core = siblings.trim().split([',', '-']).next().and_then(|first| first.parse().ok());
            let mut names =
                fs::read_dir(&folder).into_iter().flatten().flatten().map(|entry| entry.file_name());
            let node = names.find_map(|name| name.to_str()?.strip_prefix("node")?.parse().ok());
            LogicalCpu { id: cpu, core: core.unwrap_or(cpu), node: node.unwrap_or(0), is_efficiency_core }
        };
        Self(cpus.into_iter().map(describe).collect())
    }

    #[cfg(any(test, target_os = "linux"))]
    pub fn cores(&self, allowed: usize) -> super::Cores {
        let count = |wanted: fn(&&LogicalCpu) -> bool| {
            self.0.iter().filter(wanted).map(|cpu| cpu.core).collect::<std::collections::BTreeSet<_>>().len()
        };
        let performance = count(|cpu| !cpu.is_efficiency_core);
        super::Cores { logical: self.0.len(), physical: count(|_| true), performance, allowed }
    }

    /// A CPU for each of `threads`. Every core gets a thread before any gets two, performance cores first. The nodes
    /// take turns, since each brings memory bandwidth. Neighbours in the list share a node, because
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
                cpus[at].is_efficiency_core,
                before(at, &|other| cpus[other].node == cpus[at].node && on_core[other] == on_core[at]),
            )
        });
        let mut plan: Vec<_> = order.into_iter().map(|at| cpus[at]).cycle().take(threads).collect();
        plan.sort_by_key(|cpu| (cpu.node, cpu.core, cpu.id));
        plan
    }
}

/// Whether a list such as `0-3,8` has `cpu`.
fn lists(list: &str, cpu: usize) -> bool {
    list.trim().split(',').any(|range| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        matches!((first.parse(), last.parse()), (Ok(first), Ok(last)) if (first..=last).contains(&cpu))
    })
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
            let folder = sysfs.path().join(format!("system/cpu/cpu{cpu}"));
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
        assert_eq!(plan, [4, 6].map(|id| LogicalCpu { id, core: id, node: 0, is_efficiency_core: false }));
    }

    /// Clusters of cores, each with its count, the CPUs of a core, and its capacity. A capacity of zero stands for
    /// Intel's efficiency cores.
    fn described(clusters: &[(usize, usize, u32)]) -> Topology {
        let sysfs = tempfile::tempdir().unwrap();
        let write = |path: String, text: String| {
            fs::create_dir_all(sysfs.path().join(&path).parent().unwrap()).unwrap();
            fs::write(sysfs.path().join(path), text + "\n").unwrap();
        };
        let mut first = 0;
        for &(cores, threads, capacity) in clusters {
            let end = first + cores * threads;
            for cpu in first..end {
                let core = cpu - (cpu - first) % threads;
                let folder = format!("system/cpu/cpu{cpu}");
                write(
                    format!("{folder}/topology/thread_siblings_list"),
                    format!("{core}-{}", core + threads - 1),
                );
                match capacity {
                    0 => write("cpu_atom/cpus".into(), format!("{first}-{}", end - 1)),
                    _ => write(format!("{folder}/cpu_capacity"), capacity.to_string()),
                }
            }
            first = end;
        }
        Topology::read(sysfs.path(), 0..first)
    }

    #[test]
    fn default_threads_leave_out_siblings_and_efficiency_cores_where_enough_remain() {
        for (machine, clusters, wanted) in [
            ("a desktop with SMT", &[(8, 2, 1024)][..], 8),
            ("a hybrid desktop", &[(8, 2, 1024), (16, 1, 0)], 8),
            ("a hybrid laptop with two performance cores", &[(2, 2, 1024), (8, 1, 0)], 10),
            ("a virtual machine of one core", &[(1, 2, 1024)], 2),
            ("a board with four little cores", &[(4, 1, 530), (4, 1, 1024)], 4),
            ("a phone with three kinds of core", &[(4, 1, 400), (3, 1, 870), (1, 1, 1024)], 4),
        ] {
            let topology = described(clusters);
            assert_eq!(topology.cores(64).default_threads(), wanted, "{machine}");
            assert_eq!(topology.cores(2).default_threads(), 2, "{machine} under a quota");
        }
        assert_eq!(two_sockets(0..16).cores(16).default_threads(), 8);
        assert_eq!(two_sockets([0, 1, 8, 9]).cores(4).default_threads(), 4);
    }

    #[test]
    fn performance_cores_are_pinned_first() {
        assert_eq!(cpus(&described(&[(4, 1, 530), (4, 1, 1024)]), 4), [4, 5, 6, 7]);
        assert_eq!(cpus(&described(&[(2, 2, 1024), (2, 1, 0)]), 3), [0, 2, 4]);
    }
}
