//! How many cores of which kind there are, and so how many threads to start.

use std::num::NonZero;
use std::sync::LazyLock;

/// With fewer cores than this, decoding is bound by arithmetic, and even a slow thread adds to it.
const ENOUGH: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Cores {
    pub logical: usize,
    pub physical: usize,
    /// The physical cores that are not efficiency cores.
    pub performance: usize,
    /// The most threads that affinity and container quotas allow.
    pub allowed: usize,
}

impl Cores {
    pub fn detect() -> Self {
        // Asked once, since pinning a thread narrows what it sees.
        static CORES: LazyLock<Cores> =
            LazyLock::new(|| count(std::thread::available_parallelism().map_or(1, NonZero::get)));
        *CORES
    }

    /// A token is hundreds of short loops, and each ends with its slowest thread. A core's second thread shares its
    /// vector units, and an efficiency core has narrower ones. So both are left out if enough cores remain.
    pub fn default_threads(self) -> usize {
        let enough = [self.performance, self.physical].into_iter().find(|&cores| cores >= ENOUGH);
        enough.unwrap_or(self.logical).clamp(1, self.allowed)
    }
}

#[cfg(target_os = "linux")]
fn count(allowed: usize) -> Cores {
    let unknown = Cores { logical: allowed, physical: allowed, performance: allowed, allowed };
    super::topology::Topology::detect().map_or(unknown, |topology| topology.cores(allowed))
}

#[cfg(not(target_os = "linux"))]
fn count(allowed: usize) -> Cores {
    let physical = num_cpus::get_physical();
    #[cfg(target_os = "macos")]
    let performance = sysctl(c"hw.perflevel0.physicalcpu")
        .and_then(|bytes| Some(u32::from_ne_bytes(*bytes.first_chunk()?) as usize))
        .unwrap_or(physical);
    #[cfg(not(target_os = "macos"))]
    let performance = physical;
    Cores { logical: num_cpus::get(), physical, performance, allowed }
}

/// Linux gives an ARM CPU no name, but the numbers of its maker and its part.
#[cfg(target_os = "linux")]
pub(crate) fn cpu_name() -> Option<String> {
    let info = std::fs::read_to_string("/proc/cpuinfo").ok()?;
    let mut facts = Vec::new();
    for (key, value) in info.lines().filter_map(|line| line.split_once(':')) {
        let fact = match key.trim() {
            "model name" => value.trim().to_owned(),
            key @ ("cpu family" | "model" | "CPU implementer" | "CPU part") => {
                format!("{key} {}", value.trim())
            }
            _ => continue,
        };
        if !facts.contains(&fact) {
            facts.push(fact);
        }
    }
    (!facts.is_empty()).then(|| facts.join(", "))
}

#[cfg(target_os = "macos")]
pub(crate) fn cpu_name() -> Option<String> {
    let bytes = sysctl(c"machdep.cpu.brand_string")?;
    Some(String::from_utf8_lossy(&bytes).trim_end_matches('\0').into())
}

#[cfg(not(any(target_os = "linux", target_os = "macos")))]
pub(crate) fn cpu_name() -> Option<String> {
    std::env::var("PROCESSOR_IDENTIFIER").ok()
}

#[cfg(target_os = "macos")]
fn sysctl(name: &std::ffi::CStr) -> Option<Vec<u8>> {
    let mut bytes = vec![0_u8; 256];
    let mut length = bytes.len();
    // SAFETY: `name` ends in a zero, and the system writes at most `length` bytes, which `bytes` has.
    let status = unsafe {
        libc::sysctlbyname(name.as_ptr(), bytes.as_mut_ptr().cast(), &raw mut length, std::ptr::null_mut(), 0)
    };
    bytes.truncate(length);
    (status == 0).then_some(bytes)
}
