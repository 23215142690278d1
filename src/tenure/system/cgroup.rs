//! The limit on memory that a container or systemd has set for this process, through its *cgroup*.

use std::fs;
use std::path::Path;

/// Version 1 writes "no limit" as a number that is larger than this.
const LARGEST_LIMIT_BYTES: u64 = 1 << 60;

/// In bytes. `None` if there is none, or if the system does not tell.
pub fn memory_limit() -> Option<u64> {
    let memberships = fs::read_to_string("/proc/self/cgroup").ok()?;
    memory_limit_under(Path::new("/sys/fs/cgroup"), &memberships)
}

/// Each line of `memberships` is `NUMBER:CONTROLLERS:PATH`. Version 2 names no controllers.
fn memory_limit_under(mount: &Path, memberships: &str) -> Option<u64> {
    let limit_by = |line: &str| {
        let (_, rest) = line.split_once(':')?;
        let (controllers, group) = rest.split_once(':')?;
        if controllers.is_empty() {
            lowest_limit(mount, group, "memory.max")
        } else if controllers.split(',').any(|name| name == "memory") {
            lowest_limit(&mount.join("memory"), group, "memory.limit_in_bytes")
        } else {
            None
        }
    };
    memberships.lines().filter_map(limit_by).min()
}

/// Of the group and those above it. A container may see only its own, at the top.
fn lowest_limit(top: &Path, group: &str, file: &str) -> Option<u64> {
    let limit_of = |group: &Path| {
        let text = fs::read_to_string(top.join(group).join(file)).ok()?;
        text.trim().parse().ok()
    };
    Path::new(group.trim_start_matches('/'))
        .ancestors()
        .filter_map(limit_of)
        .filter(|&bytes| bytes < LARGEST_LIMIT_BYTES)
        .min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(memberships: &str, files: &[(&str, &str)]) -> Option<u64> {
        let mount = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = mount.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        memory_limit_under(mount.path(), memberships)
    }

    #[test]
    fn the_lowest_limit_above_the_process_counts() {
        let files = [
            ("a/memory.max", "2000\n"),
            ("a/b/memory.max", "3000\n"),
            ("a/b/c/memory.max", "max\n"),
            ("other/memory.max", "1000\n"),
        ];
        assert_eq!(limit("0::/a/b/c\n", &files), Some(2000));
        assert_eq!(limit("0::/\n", &files), None);
    }

    #[test]
    fn version_1_is_read_as_a_container_sees_it() {
        let memberships = "5:cpu,cpuacct:/docker/1f\n4:memory:/docker/1f\n0::/\n";
        let file = "memory/memory.limit_in_bytes";
        assert_eq!(limit(memberships, &[(file, "4096\n")]), Some(4096));
        assert_eq!(limit(memberships, &[(file, "9223372036854771712\n")]), None);
    }
}
