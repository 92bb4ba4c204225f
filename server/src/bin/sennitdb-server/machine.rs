//! What the machine allows the process: memory, cores and open files.

use std::path::{Path, PathBuf};

/// The files that the server needs apart from its connections.
const OWN_FILES: u64 = 64;

/// Two thirds of the memory of the machine or of the tightest cgroup, if the system tells. The
/// rest is for what comes on top of the limit.
pub(crate) fn default_memory_limit() -> Option<usize> {
    available_memory(Path::new("/")).map(|bytes| (bytes / 3 * 2) >> 20 << 20)
}

fn available_memory(root: &Path) -> Option<usize> {
    let machine = read(root, "proc/meminfo").and_then(|text| {
        let kib = text.split_once("MemTotal:")?.1.split_whitespace().next()?;
        kib.parse::<usize>().ok()?.checked_mul(1024)
    });
    // Beyond `memory.high` a process is not killed, but is slowed almost to a stop.
    let limits = cgroups(root, "memory").into_iter().flat_map(|group| {
        ["memory.max", "memory.high", "memory.limit_in_bytes"]
            .map(|file| read(&group, file)?.trim().parse().ok())
    });
    limits.chain([machine]).flatten().min()
}

/// Whether the cores are likely to be the process's own. Containers that merely share a machine's
/// would each bind their workers to the same ones.
pub(crate) fn suits_pinning() -> bool {
    has_own_cores(Path::new("/"), std::env::var_os("KUBERNETES_SERVICE_HOST").is_some())
}

fn has_own_cores(root: &Path, is_pod: bool) -> bool {
    let status = read(root, "proc/self/status").unwrap_or_default();
    let allowed = status.lines().find_map(|line| count(line.strip_prefix("Cpus_allowed_list:")?));
    let online = read(root, "sys/devices/system/cpu/online").and_then(|list| count(&list));
    let set_apart = allowed.zip(online).filter(|(allowed, online)| allowed < online);
    let marks = [".dockerenv", "run/.containerenv", "run/systemd/container"];
    match (set_apart, quota_cores(root)) {
        // A set that is larger than the quota is a pool shared with others.
        (Some((allowed, _)), quota) => quota.is_none_or(|cores| cores >= allowed),
        (None, Some(_)) => false,
        (None, None) => !is_pod && !marks.iter().any(|mark| root.join(mark).exists()),
    }
}

/// The cores in a list such as `0-3,8`.
fn count(list: &str) -> Option<usize> {
    let cores = |range: &str| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        Some((first.parse::<usize>().ok()?..=last.parse().ok()?).count())
    };
    list.trim().split(',').map(cores).sum()
}

/// The tightest CPU quota, in whole cores.
fn quota_cores(root: &Path) -> Option<usize> {
    let quota = |group: &PathBuf| {
        let old = || Some(read(group, "cpu.cfs_quota_us")? + &read(group, "cpu.cfs_period_us")?);
        let text = read(group, "cpu.max").or_else(old)?;
        let mut times = text.split_whitespace().map(|time| time.parse::<usize>().ok());
        times.next()??.checked_div(times.next()??)
    };
    cgroups(root, "cpu").iter().filter_map(quota).min()
}

/// The folders of the process's cgroups and of those above them, in either version of cgroups.
fn cgroups(root: &Path, controller: &str) -> Vec<PathBuf> {
    let mut folders = Vec::new();
    for line in read(root, "proc/self/cgroup").unwrap_or_default().lines() {
        let (controllers, group) = line.split_once(":/").unwrap_or_default();
        let mount = match controllers.split_once(':') {
            Some((_, "")) => root.join("sys/fs/cgroup"),
            Some((_, names)) if names.split(',').any(|name| name == controller) => {
                root.join("sys/fs/cgroup").join(controller)
            }
            _ => continue,
        };
        folders.extend(Path::new(group).ancestors().map(|group| mount.join(group)));
    }
    folders
}

fn read(folder: &Path, file: &str) -> Option<String> {
    std::fs::read_to_string(folder.join(file)).ok()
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

    fn write(root: &Path, path: &str, text: &str) {
        let path = root.join(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }

    #[test]
    fn the_tightest_of_the_machine_and_the_cgroups_counts() {
        let root = tempfile::TempDir::new().unwrap();
        let after = |path: &str, text: &str| {
            write(root.path(), path, text);
            available_memory(root.path())
        };
        assert_eq!(after("proc/self/cgroup", "4:cpu,memory:/old\n0::/a/b\n"), None);
        assert_eq!(after("proc/meminfo", "MemTotal:     9 kB\nMemFree: 1 kB\n"), Some(9216));
        assert_eq!(after("sys/fs/cgroup/a/b/memory.max", "max\n"), Some(9216));
        assert_eq!(after("sys/fs/cgroup/a/memory.max", "8000\n"), Some(8000));
        assert_eq!(after("sys/fs/cgroup/memory.max", "7000\n"), Some(7000));
        assert_eq!(after("sys/fs/cgroup/memory/old/memory.limit_in_bytes", "6000\n"), Some(6000));
        assert_eq!(after("sys/fs/cgroup/a/memory.high", "max\n"), Some(6000));
        assert_eq!(after("sys/fs/cgroup/a/b/memory.high", "5000\n"), Some(5000));
    }

    #[test]
    fn workers_are_pinned_only_where_the_cores_are_not_shared() {
        let two_cores = ("sys/fs/cgroup/a/cpu.max", "200000 100000\n");
        let old_quota = |time| ("sys/fs/cgroup/cpu/cpu.cfs_quota_us", time);
        for (allowed, (file, text), is_pod, pins) in [
            ("0-7", ("sys/fs/cgroup/a/b/cpu.max", "max 100000\n"), false, true),
            ("0-7", old_quota("-1\n"), false, true),
            ("0-7", old_quota("800000\n"), false, false),
            ("0-7", two_cores, false, false),
            ("0-7", (".dockerenv", ""), false, false),
            ("0-7", old_quota("-1\n"), true, false),
            ("2-3", (".dockerenv", ""), false, true),
            ("2,6", two_cores, true, true),
            ("0-1,4-7", two_cores, true, false),
        ] {
            let folder = tempfile::TempDir::new().unwrap();
            let root = folder.path();
            write(root, "proc/self/cgroup", "4:cpu,cpuacct:/old\n0::/a/b\n");
            write(root, "proc/self/status", &format!("Name:\tx\nCpus_allowed_list:\t{allowed}\n"));
            write(root, "sys/devices/system/cpu/online", "0-7\n");
            write(root, "sys/fs/cgroup/cpu/cpu.cfs_period_us", "100000\n");
            write(root, file, text);
            assert_eq!(has_own_cores(root, is_pod), pins, "{allowed} {file} {text}");
        }
    }
}
