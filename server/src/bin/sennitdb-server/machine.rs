//! What the machine allows the process: memory and open files.

use std::path::Path;

/// The files that the server needs apart from its connections.
const OWN_FILES: u64 = 64;

/// Two thirds of the memory of the machine or of the tightest cgroup, if the system tells. The
/// rest is for what comes on top of the limit.
pub(crate) fn default_memory_limit() -> Option<usize> {
    available_memory(Path::new("/")).map(|bytes| (bytes / 3 * 2) >> 20 << 20)
}

fn available_memory(root: &Path) -> Option<usize> {
    let read = |path: &Path| std::fs::read_to_string(path).ok();
    let machine = read(&root.join("proc/meminfo")).and_then(|text| {
        let kib = text.split_once("MemTotal:")?.1.split_whitespace().next()?;
        kib.parse::<usize>().ok()?.checked_mul(1024)
    });
    let groups = read(&root.join("proc/self/cgroup")).unwrap_or_default();
    let limits = groups.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let (mount, file) = match controllers {
            "" => ("sys/fs/cgroup", "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", "memory.limit_in_bytes")
            }
            _ => return None,
        };
        let limit =
            |group: &Path| read(&root.join(mount).join(group).join(file))?.trim().parse().ok();
        Path::new(group).ancestors().filter_map(limit).min()
    });
    limits.chain(machine).min()
}

/// Raises the limit on open files as far as `connections` need, and returns how many fit. Beyond
/// that, connections would leave the log without a file for its next segment.
pub(crate) fn make_room_for(connections: usize) -> usize {
    let wanted = (connections as u64).saturating_add(OWN_FILES);
    let allowed = rlimit::increase_nofile_limit(wanted).unwrap_or(wanted);
    allowed.min(wanted).saturating_sub(OWN_FILES).max(1) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_of_the_machine_and_the_cgroups_counts() {
        let root = tempfile::TempDir::new().unwrap();
        let after = |path: &str, text: &str| {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
            available_memory(root.path())
        };
        assert_eq!(after("proc/self/cgroup", "4:cpu,memory:/old\n0::/a/b\n"), None);
        assert_eq!(after("proc/meminfo", "MemTotal:     9 kB\nMemFree: 1 kB\n"), Some(9216));
        assert_eq!(after("sys/fs/cgroup/a/b/memory.max", "max\n"), Some(9216));
        assert_eq!(after("sys/fs/cgroup/a/memory.max", "8000\n"), Some(8000));
        assert_eq!(after("sys/fs/cgroup/memory.max", "7000\n"), Some(7000));
        assert_eq!(after("sys/fs/cgroup/memory/old/memory.limit_in_bytes", "6000\n"), Some(6000));
    }
}
